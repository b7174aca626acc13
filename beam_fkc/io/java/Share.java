package beamfkc;

import java.util.Map;
import java.util.TreeMap;

/**
 * The partitions that one reader has, and its place in each. Of `count` shares, the share `index`
 * takes each partition whose number leaves that remainder, also one that is added later. A new job
 * has one share. Only a savepoint of version 1 has more.
 *
 * <p>Checkpoints hold it as text, in one of these versions:
 *
 * <pre>
 * 1 TOPIC INDEX COUNT PARTITION=OFFSET ...
 * 2 TOPIC INDEX COUNT TOPIC_ID PARTITION=OFFSET,EPOCH,QUIET ...
 * </pre>
 */
class Share {
  static final String NO_ID = "-";
  /** The quiet time of a partition that has had no message. */
  static final long FOR_EVER = 1L << 50;

  static class Place {
    /** The next one to hand over. */
    long offset;
    /** The leader's epoch of the message before it, or -1. */
    int epoch = -1;
    /** For how many milliseconds the brokers have answered that nothing new was written. */
    long quiet = FOR_EVER;

    Place(long offset) {
      this.offset = offset;
    }
  }

  final String topic;
  final int index, count;
  final Map<Integer, Place> places = new TreeMap<>();
  /** Kafka's own, which tells a topic from a later one of the same name. */
  String topicId = NO_ID;

  Share(String topic, int index, int count) {
    this.topic = topic;
    this.index = index;
    this.count = count;
  }

  boolean takes(int partition) {
    return partition % count == index;
  }

  String encode() {
    StringBuilder text = new StringBuilder("2 " + topic + " " + index + " " + count);
    text.append(" " + topicId);
    places.forEach(
        (n, at) -> text.append(" " + n + "=" + at.offset + "," + at.epoch + "," + at.quiet));
    return text.toString();
  }

  static Share decode(String text) {
    String[] words = text.split(" ");
    int version = Integer.parseInt(words[0]), word = 4;
    if (version > 2) {
      throw new IllegalStateException("a newer beam-fkc stored these offsets: upgrade this one");
    }
    Share share = new Share(words[1], Integer.parseInt(words[2]), Integer.parseInt(words[3]));
    if (version == 2) {
      share.topicId = words[word++];
    }
    for (; word < words.length; word++) {
      String[] numbers = words[word].split("[=,]");
      Place place = new Place(Long.parseLong(numbers[1]));
      if (version == 2) {
        place.epoch = Integer.parseInt(numbers[2]);
        place.quiet = Long.parseLong(numbers[3]);
      }
      share.places.put(Integer.valueOf(numbers[0]), place);
    }
    return share;
  }
}
