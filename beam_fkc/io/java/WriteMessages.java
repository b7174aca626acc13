package beamfkc;

import java.io.Serializable;
import java.util.HashMap;
import java.util.Map;
import java.util.Queue;
import java.util.concurrent.ConcurrentLinkedQueue;
import java.util.concurrent.atomic.AtomicReference;
import org.apache.beam.sdk.metrics.Counter;
import org.apache.beam.sdk.metrics.Metrics;
import org.apache.beam.sdk.transforms.DoFn;
import org.apache.beam.sdk.transforms.ExternalTransformBuilder;
import org.apache.beam.sdk.transforms.PTransform;
import org.apache.beam.sdk.transforms.ParDo;
import org.apache.beam.sdk.transforms.windowing.BoundedWindow;
import org.apache.beam.sdk.values.KV;
import org.apache.beam.sdk.values.PCollection;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.Producer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.errors.RecordTooLargeException;
import org.apache.kafka.common.serialization.ByteArraySerializer;
import org.joda.time.Instant;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * Writes messages to a topic at least once, and puts out those that it refuses as too large. Beam's
 * own writer fails on such a message, and again at each restart.
 */
public class WriteMessages extends DoFn<KV<byte[], byte[]>, KV<byte[], byte[]>> {
  private static final long serialVersionUID = 1;
  private static final Logger LOG = LoggerFactory.getLogger(WriteMessages.class);
  private static final Counter UNWRITTEN = Metrics.counter("beam_fkc", "unwritten");

  private final Settings settings;
  private transient Producer<byte[], byte[]> producer;
  private transient Queue<java.util.function.Consumer<FinishBundleContext>> refused;
  private transient AtomicReference<Exception> failure;

  WriteMessages(Settings settings) {
    this.settings = settings;
  }

  @Setup
  public void setup() {
    var config = new HashMap<String, Object>(settings.config);
    producer = new KafkaProducer<>(config, new ByteArraySerializer(), new ByteArraySerializer());
    refused = new ConcurrentLinkedQueue<>();
    failure = new AtomicReference<>();
  }

  @ProcessElement
  public void process(
      @Element KV<byte[], byte[]> message, @Timestamp Instant timestamp, BoundedWindow window)
      throws Exception {
    producer.send(
        new ProducerRecord<>(settings.topic, message.getKey(), message.getValue()),
        (sent, error) -> {
          if (error instanceof RecordTooLargeException) {
            refused.add(context -> context.output(message, timestamp, window));
          } else if (error != null) {
            failure.compareAndSet(null, error);
          }
        });
    if (failure.get() != null) {
      throw failure.get();
    }
  }

  @FinishBundle
  public void finishBundle(FinishBundleContext context) throws Exception {
    producer.flush();
    if (failure.get() != null) {
      throw failure.get();
    }
    if (!refused.isEmpty()) {
      LOG.warn("{} refused {} messages as too large", settings.topic, refused.size());
      UNWRITTEN.inc(refused.size());
      refused.forEach(output -> output.accept(context));
      refused.clear();
    }
  }

  @Teardown
  public void teardown() {
    if (producer != null) {
      producer.close(java.time.Duration.ZERO);
    }
  }

  /** What beam_fkc/io/kafka.py sends. Beam calls the setters. */
  public static class Settings implements Serializable {
    private static final long serialVersionUID = 1;

    String topic;
    Map<String, String> config;

    public void setTopic(String topic) {
      this.topic = topic;
    }

    public void setConfig(Map<String, String> config) {
      this.config = new HashMap<>(config);
    }
  }

  public static class Builder
      implements ExternalTransformBuilder<
          Settings, PCollection<KV<byte[], byte[]>>, PCollection<KV<byte[], byte[]>>> {
    @Override
    public PTransform<PCollection<KV<byte[], byte[]>>, PCollection<KV<byte[], byte[]>>>
        buildExternal(Settings settings) {
      return new PTransform<>() {
        @Override
        public PCollection<KV<byte[], byte[]>> expand(PCollection<KV<byte[], byte[]>> messages) {
          return messages.apply("Write", ParDo.of(new WriteMessages(settings)));
        }
      };
    }
  }
}
