package beamfkc;

import java.util.ArrayDeque;
import java.util.Arrays;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.common.TopicPartition;

/** One partition of a {@link Reader}, with the messages that are fetched but not handed over. */
class Lane {
  /** Each turn first takes so many from every partition, so that Python learns its time. */
  private static final int HEAD_START = 5;

  final TopicPartition part;
  final Share.Place place;
  private final ArrayDeque<ConsumerRecord<byte[], byte[]>> fetched = new ArrayDeque<>();
  long fetchedBytes;
  /** Where the partition ended when this turn began, or -1 before the first turn. */
  long end = -1;
  /** The offset that must be reached before the watermark moves on. */
  long mark;
  long lastTimestamp = Long.MIN_VALUE;
  private long start;
  private int taken;
  private final long[] timestamps = new long[8];
  private int next;

  Lane(TopicPartition part, Share.Place place) {
    this.part = part;
    this.place = place;
    Arrays.fill(timestamps, Long.MAX_VALUE);
  }

  /** Begins a turn. The brokers have been answering for `answered` more milliseconds. */
  void begin(long newEnd, long answered) {
    boolean grew = end >= 0 && newEnd > end;
    place.quiet = grew ? 0 : Math.min(place.quiet + answered, Share.FOR_EVER);
    // An offset past the end is fetched too, so that the broker says whether it is out of range.
    end = place.offset > newEnd ? place.offset + 1 : newEnd;
    start = place.offset;
    taken = 0;
  }

  long left() {
    return Math.max(end - place.offset, 0);
  }

  boolean hadHeadStart() {
    return taken >= HEAD_START;
  }

  /** The part of this turn's offsets that has been handed over. */
  double progress() {
    return hadHeadStart() ? (place.offset - start) / (double) (end - start) : taken - HEAD_START;
  }

  /** The least of Kafka's last few timestamps, so that no wrong clock keeps the lane waiting. */
  long time() {
    long least = Long.MAX_VALUE;
    for (long each : timestamps) {
      least = Math.min(least, each);
    }
    return least;
  }

  void add(ConsumerRecord<byte[], byte[]> message) {
    fetched.add(message);
    fetchedBytes += Pack.bytesOf(message);
  }

  boolean isEmpty() {
    return fetched.isEmpty();
  }

  ConsumerRecord<byte[], byte[]> take(long now) {
    ConsumerRecord<byte[], byte[]> message = fetched.remove();
    fetchedBytes -= Pack.bytesOf(message);
    place.offset = message.offset() + 1;
    taken++;
    timestamps[next] = message.timestamp();
    next = (next + 1) % timestamps.length;
    place.epoch = message.leaderEpoch().orElse(-1);
    // Only its timestamp tells the age of what was written before this reader first looked.
    place.quiet = Math.min(place.quiet, Math.max(now - message.timestamp(), 0));
    return message;
  }

  void moveTo(long offset) {
    fetched.clear();
    fetchedBytes = 0;
    start = mark = place.offset = offset;
    place.epoch = -1;
  }
}
