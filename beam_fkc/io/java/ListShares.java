package beamfkc;

import java.util.HashMap;
import java.util.HashSet;
import java.util.Map;
import java.util.Set;
import org.apache.beam.sdk.transforms.DoFn;
import org.apache.kafka.clients.consumer.Consumer;
import org.apache.kafka.common.TopicPartition;

/** Gives a new job its {@link Share}: the whole topic, so that the packs have one order. */
class ListShares extends DoFn<byte[], String> {
  private static final long serialVersionUID = 1;

  private final PackedRead.Settings settings;

  ListShares(PackedRead.Settings settings) {
    this.settings = settings;
  }

  @ProcessElement
  public void process(OutputReceiver<String> out) {
    try (Consumer<byte[], byte[]> consumer = settings.consumer(1)) {
      Set<TopicPartition> parts = new HashSet<>();
      consumer
          .partitionsFor(settings.topic)
          .forEach(each -> parts.add(new TopicPartition(each.topic(), each.partition())));
      if (parts.isEmpty()) {
        throw new IllegalStateException("the brokers have no topic " + settings.topic);
      }
      Share share = new Share(settings.topic, 0, 1);
      starts(consumer, parts)
          .forEach((part, offset) -> share.places.put(part.partition(), new Share.Place(offset)));
      out.output(share.encode());
    }
  }

  private Map<TopicPartition, Long> starts(
      Consumer<byte[], byte[]> consumer, Set<TopicPartition> parts) {
    Map<TopicPartition, Long> starts = new HashMap<>();
    if (settings.is("auto.offset.reset", "earliest")) {
      starts.putAll(consumer.beginningOffsets(parts));
    } else if (settings.is("auto.offset.reset", "latest")) {
      // By time, so that a failure before the first checkpoint starts at the same place again.
      starts.putAll(consumer.endOffsets(parts));
      Map<TopicPartition, Long> times = new HashMap<>();
      parts.forEach(part -> times.put(part, settings.submitted));
      for (var found : consumer.offsetsForTimes(times).entrySet()) {
        if (found.getValue() != null) {
          starts.put(found.getKey(), found.getValue().offset());
        }
      }
    }
    if (settings.hasGroup()) {
      for (var found : consumer.committed(parts).entrySet()) {
        if (found.getValue() != null) {
          starts.put(found.getKey(), found.getValue().offset());
        }
      }
    }
    if (starts.size() < parts.size()) {
      throw new IllegalStateException(
          "auto.offset.reset is none, and no group has all the offsets of " + settings.topic);
    }
    return starts;
  }
}
