package beamfkc;

import java.io.Serializable;
import java.util.HashMap;
import java.util.Map;
import org.apache.beam.sdk.expansion.ExternalTransformRegistrar;
import org.apache.beam.sdk.transforms.ExternalTransformBuilder;
import org.apache.beam.sdk.transforms.Impulse;
import org.apache.beam.sdk.transforms.PTransform;
import org.apache.beam.sdk.transforms.ParDo;
import org.apache.beam.sdk.values.PBegin;
import org.apache.beam.sdk.values.PCollection;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.consumer.Consumer;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;

/** A Kafka topic as {@link Pack}s, so that messages do not cross into Python one by one. */
public class PackedRead extends PTransform<PBegin, PCollection<byte[]>> {
  private final Settings settings;

  PackedRead(Settings settings) {
    this.settings = settings;
  }

  /** Savepoints find the offsets by these names. Do not change them. */
  @Override
  public PCollection<byte[]> expand(PBegin begin) {
    return begin
        .apply("Start", Impulse.create())
        .apply("List", ParDo.of(new ListShares(settings)))
        .apply("Read", ParDo.of(new ReadShare(settings)));
  }

  /** What beam_fkc/io/kafka.py sends. Beam calls the setters. */
  public static class Settings implements Serializable {
    private static final long serialVersionUID = 1;

    String topic;
    Map<String, String> config;
    /** That argument of ReadKafka, or "" for its default. */
    String timestamps;
    boolean drain;
    long submitted;

    public void setTopic(String topic) {
      this.topic = topic;
    }

    public void setConfig(Map<String, String> config) {
      this.config = new HashMap<>(config);
    }

    public void setTimestamps(String timestamps) {
      this.timestamps = timestamps;
    }

    public void setDrain(Boolean drain) {
      this.drain = drain;
    }

    public void setSubmitted(Long submitted) {
      this.submitted = submitted;
    }

    boolean hasKafkaTimes() {
      return !timestamps.equals("processing");
    }

    boolean watermarksByKafka() {
      return hasKafkaTimes() && !timestamps.isEmpty();
    }

    /** How much to fetch of one partition at a time, so that all together stay near 32 MiB. */
    int fetchBytes(int partitions) {
      return Math.max(16 << 10, Math.min(1 << 20, (32 << 20) / partitions));
    }

    Admin admin() {
      return Admin.create(new HashMap<String, Object>(config));
    }

    boolean hasGroup() {
      return config.containsKey("group.id");
    }

    boolean is(String name, String value) {
      return value.equalsIgnoreCase(config.get(name));
    }

    /** One that moves and commits only when it is told to. */
    Consumer<byte[], byte[]> consumer(int partitions) {
      Map<String, Object> all = new HashMap<>();
      all.put("max.partition.fetch.bytes", fetchBytes(partitions));
      all.put("fetch.max.wait.ms", "20"); // a look-up of the ends waits behind a fetch
      all.put("max.poll.records", "10000");
      all.put("receive.buffer.bytes", "-1");
      all.putAll(config);
      all.remove("fail.on.data.loss");
      all.put("auto.offset.reset", "none");
      all.put("enable.auto.commit", "false");
      all.put("allow.auto.create.topics", "false");
      return new KafkaConsumer<>(all, new ByteArrayDeserializer(), new ByteArrayDeserializer());
    }
  }

  public static class Builder
      implements ExternalTransformBuilder<Settings, PBegin, PCollection<byte[]>> {
    @Override
    public PTransform<PBegin, PCollection<byte[]>> buildExternal(Settings settings) {
      return new PackedRead(settings);
    }
  }

  public static class Registrar implements ExternalTransformRegistrar {
    @Override
    public Map<String, ExternalTransformBuilder<?, ?, ?>> knownBuilderInstances() {
      return Map.of(
          "beam_fkc:transform:read_packed_kafka:v2", new Builder(),
          "beam_fkc:transform:write_kafka:v1", new WriteMessages.Builder());
    }
  }
}
