package beamfkc;

import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.util.ArrayList;
import java.util.Collection;
import java.util.List;
import java.util.function.Function;
import org.apache.kafka.clients.consumer.ConsumerRecord;

/**
 * Messages as one array of bytes, which decoding.py reads. In little-endian order it holds:
 *
 * <ol>
 *   <li>their number, and then their timestamps in milliseconds, as int64;
 *   <li>the lengths of the keys, and then of the values, as int32, with -1 for none;
 *   <li>the keys, and the values;
 *   <li>their offsets as int64, and their partitions as int32;
 *   <li>four int64 for each partition that the reader follows: its number, its next offset, how
 *       many offsets it has left, and for how many milliseconds it has been quiet.
 * </ol>
 */
class Pack {
  private static final int ROW_BYTES = 28, LANE_BYTES = 32;

  private final List<ConsumerRecord<byte[], byte[]>> messages = new ArrayList<>();
  private final boolean kafkaTimestamps;
  final long started = System.currentTimeMillis();
  int bytes = Long.BYTES;
  long earliest = Long.MAX_VALUE;

  Pack(boolean kafkaTimestamps) {
    this.kafkaTimestamps = kafkaTimestamps;
  }

  int size() {
    return messages.size();
  }

  static int bytesOf(ConsumerRecord<byte[], byte[]> message) {
    return ROW_BYTES + Math.max(length(message.key()), 0) + Math.max(length(message.value()), 0);
  }

  void add(ConsumerRecord<byte[], byte[]> message) {
    messages.add(message);
    bytes += bytesOf(message);
    earliest = Math.min(earliest, timestampOf(message));
  }

  /** One that Kafka lacks, or that Beam cannot hold, is the time of reading. */
  long timestampOf(ConsumerRecord<byte[], byte[]> message) {
    long own = message.timestamp();
    return kafkaTimestamps && own >= 0 && own < Long.MAX_VALUE / 2000 ? own : started;
  }

  /** When `draining`, nothing more is awaited from a partition that is at its end. */
  byte[] encode(Collection<Lane> lanes, boolean draining) {
    ByteBuffer out = ByteBuffer.allocate(bytes + LANE_BYTES * lanes.size());
    out.order(ByteOrder.LITTLE_ENDIAN).putLong(size());
    messages.forEach(message -> out.putLong(timestampOf(message)));
    List<Function<ConsumerRecord<byte[], byte[]>, byte[]>> parts =
        List.of(ConsumerRecord::key, ConsumerRecord::value);
    for (var part : parts) {
      messages.forEach(message -> out.putInt(length(part.apply(message))));
    }
    for (var part : parts) {
      for (var message : messages) {
        if (part.apply(message) != null) {
          out.put(part.apply(message));
        }
      }
    }
    messages.forEach(message -> out.putLong(message.offset()));
    messages.forEach(message -> out.putInt(message.partition()));
    for (Lane lane : lanes) {
      out.putLong(lane.part.partition()).putLong(lane.place.offset).putLong(lane.left());
      out.putLong(draining ? Share.FOR_EVER : lane.place.quiet);
    }
    return out.array();
  }

  private static int length(byte[] data) {
    return data == null ? -1 : data.length;
  }
}
