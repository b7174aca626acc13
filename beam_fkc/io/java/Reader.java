package beamfkc;

import java.time.Duration;
import java.util.Collection;
import java.util.Comparator;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.PriorityQueue;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.TimeUnit;
import org.apache.beam.sdk.metrics.Counter;
import org.apache.beam.sdk.metrics.Gauge;
import org.apache.beam.sdk.metrics.Metrics;
import org.apache.beam.sdk.transforms.DoFn.OutputReceiver;
import org.apache.beam.sdk.transforms.splittabledofn.RestrictionTracker;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.DescribeTopicsOptions;
import org.apache.kafka.clients.admin.TopicDescription;
import org.apache.kafka.clients.consumer.Consumer;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.LogTruncationException;
import org.apache.kafka.clients.consumer.OffsetAndMetadata;
import org.apache.kafka.clients.consumer.OffsetOutOfRangeException;
import org.apache.kafka.common.KafkaException;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.Uuid;
import org.apache.kafka.common.errors.InterruptException;
import org.apache.kafka.common.errors.RetriableException;
import org.apache.kafka.common.errors.TimeoutException;
import org.apache.kafka.common.errors.UnknownTopicOrPartitionException;
import org.joda.time.Instant;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * Reads the partitions of a {@link Share} in step, a turn at a time.
 *
 * <p>Java cannot see the records' own times. It goes by Kafka's, unless those only say in which
 * order the partitions were loaded: then each gives in proportion to what it has left. That keeps
 * the waiting records few. What keeps them from being late is the frontier, which decoding.py
 * works out from each pack.
 */
class Reader implements AutoCloseable {
  private static final int PACK_BYTES = 1 << 20;
  /** Of all shares together, since Flink cannot checkpoint until a bundle has been worked off. */
  private static final int MOST_MESSAGES = 1_000_000;

  /** So many may well wait in the keys' state. */
  private static final int FEW_MESSAGES = 20_000;

  private static final long TURN_MILLIS = 2000;
  /** How long a message may take from its producer to the broker. */
  private static final long IN_FLIGHT_MILLIS = 2000;
  /** A longer time between two answers of the brokers counts as an outage. */
  private static final long GAP_MILLIS = 5000;
  /** After an outage, producers get as long as it lasted, up to this, to send what they held. */
  private static final long RECOVERY_MILLIS = 30_000;
  /** Brokers that have just started may not know a topic yet. */
  private static final long UNKNOWN_MILLIS = 60_000;

  private static final Duration POLL = Duration.ofMillis(100), LOOK_UP = Duration.ofSeconds(3);
  private static final Logger LOG = LoggerFactory.getLogger(Reader.class);
  private static final Counter LOST = Metrics.counter("beam_fkc", "lost");
  private static final Gauge LAG = Metrics.gauge("beam_fkc", "consumer_lag_messages");
  /** Beam does not tear down the steps of a cancelled job, so {@link Leftovers} closes these. */
  static final Set<Reader> OPEN = ConcurrentHashMap.newKeySet();

  private final PackedRead.Settings settings;
  private final Share share;
  private final Consumer<byte[], byte[]> consumer;
  private final Admin admin;
  private final Map<TopicPartition, Lane> lanes = new HashMap<>();
  private Map<TopicPartition, OffsetAndMetadata> committed = Map.of();

  /** What the runner has of this reader's places. It is of no use for any other restriction. */
  String claimed;
  /** Of the packs of the last turn. */
  long bytes;

  // Wall times, in milliseconds. Zero stands for none.
  private long answered, interrupted, heldAt, recovered, unknownSince, marked, readUpTo;

  /** `watermark` is where an earlier reader left it. */
  Reader(PackedRead.Settings settings, String restriction, long watermark) {
    this.settings = settings;
    this.claimed = restriction;
    this.share = Share.decode(restriction);
    if (!share.topic.equals(settings.topic)) {
      throw new IllegalStateException(
          String.format(
              "the stored offsets are those of the topic %s, not of %s: "
                  + "start the job without its saved state",
              share.topic, settings.topic));
    }
    this.interrupted = Math.max(watermark, 0);
    this.consumer = settings.consumer(share.places.size() * share.count);
    this.admin = settings.admin();
    OPEN.add(this);
  }

  @Override
  public void close() {
    OPEN.remove(this);
    admin.close(Duration.ZERO);
    consumer.close(Duration.ZERO);
  }

  /**
   * Reads up to the ends that the partitions have now, or as much as a turn may hold.
   *
   * @return false if the runner took the rest away. What was not claimed is read again.
   */
  boolean turn(long room, RestrictionTracker<String, String> tracker, OutputReceiver<byte[]> out) {
    long started = System.currentTimeMillis(), messages = 0;
    bytes = 0;
    Pack pack = new Pack(settings.hasKafkaTimes());
    try {
      begin(started);
      PriorityQueue<Lane> behind = new PriorityQueue<>(Comparator.comparingDouble(Lane::progress));
      lanes.values().stream().filter(lane -> lane.left() > 0).forEach(behind::add);
      boolean ordered = false;
      long deadline = System.currentTimeMillis() + TURN_MILLIS;
      while (!behind.isEmpty()
          && bytes + pack.bytes < room / share.count
          && messages < MOST_MESSAGES / share.count) {
        if (!ordered && behind.peek().hadHeadStart()) {
          behind = inBestOrder(behind);
          ordered = true;
        }
        Lane lane = behind.remove();
        if (!lane.isEmpty()) {
          ConsumerRecord<byte[], byte[]> message = lane.take(started);
          pack.add(message);
          lane.lastTimestamp = pack.timestampOf(message);
          messages++;
        } else if (System.currentTimeMillis() > deadline) {
          break;
        } else {
          fetch(lane);
        }
        if (lane.left() > 0) {
          behind.add(lane);
        }
        if (pack.bytes >= PACK_BYTES) {
          if (!emit(pack, tracker, out)) {
            return false;
          }
          pack = new Pack(settings.hasKafkaTimes());
        }
      }
      if (lanes.values().stream().allMatch(lane -> lane.place.offset >= lane.mark)) {
        long read = isAtEnd() ? started : marked;
        readUpTo = Math.max(readUpTo, started >= recovered ? read : Math.min(read, heldAt));
        marked = 0;
      }
      LAG.set(lanes.values().stream().mapToLong(Lane::left).sum());
    } catch (RetriableException error) {
      LOG.warn("cannot read {} now, and will try again: {}", share.topic, error.toString());
      interrupted = interrupted == 0 ? started : interrupted;
    }
    if (!emit(pack, tracker, out)) {
      return false;
    }
    if (interrupted == 0 && settings.hasGroup() && settings.is("enable.auto.commit", "true")) {
      commit();
    }
    return true;
  }

  /** By Kafka's timestamps, unless much lies in partitions that end before another begins. */
  private PriorityQueue<Lane> inBestOrder(PriorityQueue<Lane> behind) {
    if (behind.size() < 2 || behind.stream().mapToLong(Lane::left).sum() <= FEW_MESSAGES) {
      return behind;
    }
    // A sparse partition runs ahead by its head start, and says nothing of how they were loaded.
    long even = behind.stream().mapToLong(Lane::left).sum() / behind.size() / 100;
    long latest =
        behind.stream().filter(l -> l.left() > even).mapToLong(Lane::time).max().orElse(0);
    Map<TopicPartition, Long> times = new HashMap<>();
    behind.forEach(lane -> times.put(lane.part, Math.max(latest, 0)));
    var found = consumer.offsetsForTimes(times, LOOK_UP);
    long before =
        behind.stream().filter(l -> found.get(l.part) == null).mapToLong(Lane::left).sum();
    if (latest < 0 || before > FEW_MESSAGES) {
      return behind;
    }
    var order = Comparator.comparingLong(Lane::time).thenComparingDouble(Lane::progress);
    var byTime = new PriorityQueue<>(order);
    byTime.addAll(behind);
    return byTime;
  }

  boolean isAtEnd() {
    return interrupted == 0 && answered > 0 && lanes.values().stream().allMatch(l -> l.left() == 0);
  }

  /**
   * By default, the wall time before which all that was written has been read. It stands still in
   * a backlog and in an outage. Under Kafka's timestamps, it is that of the slowest partition.
   */
  long watermark() {
    if (!settings.watermarksByKafka()) {
      return readUpTo > 0 ? readUpTo : Long.MIN_VALUE;
    }
    return lanes.values().stream()
        .filter(lane -> lane.left() > 0)
        .map(lane -> lane.lastTimestamp)
        .reduce(answered > 0 ? answered - IN_FLIGHT_MILLIS : Long.MIN_VALUE, Math::min);
  }

  /** Asks the brokers for the topic's partitions and their ends. */
  private void begin(long now) {
    TopicDescription topic = describe(now);
    boolean added = false;
    for (var each : topic.partitions()) {
      if (share.takes(each.partition())) {
        added |= share.places.putIfAbsent(each.partition(), new Share.Place(0)) == null;
      }
    }
    if (added) {
      LOG.info("reading the added partitions of {} from their start", share.topic);
    }
    checkIdentity(topic);
    if (lanes.size() < share.places.size()) {
      assign();
    }
    Map<TopicPartition, Long> ends = consumer.endOffsets(lanes.keySet(), LOOK_UP);
    // A gap may hide an outage too, since a writer that waits for the brokers stops the whole job.
    long since = answered > 0 ? answered : interrupted;
    boolean unbroken = interrupted == 0 && now - since <= GAP_MILLIS;
    long quiet = unbroken ? Math.max(now - since, 0) : 0;
    lanes.forEach((part, lane) -> lane.begin(ends.get(part), quiet));
    if (!unbroken && since > 0) {
      heldAt = now >= recovered ? since : heldAt;
      recovered = Math.max(recovered, now + Math.min(now - since, RECOVERY_MILLIS));
    }
    if (marked == 0) {
      marked = now;
      lanes.forEach((part, lane) -> lane.mark = ends.get(part));
    }
    answered = now;
    interrupted = 0;
  }

  private TopicDescription describe(long now) {
    var options = new DescribeTopicsOptions().timeoutMs((int) LOOK_UP.toMillis());
    try {
      var answer = admin.describeTopics(List.of(share.topic), options).allTopicNames();
      var topics = answer.get(LOOK_UP.toMillis(), TimeUnit.MILLISECONDS);
      unknownSince = 0;
      return topics.get(share.topic);
    } catch (java.util.concurrent.TimeoutException error) { // The client may overrun its own.
      throw new TimeoutException("the brokers do not answer");
    } catch (InterruptedException error) {
      throw new InterruptException(error);
    } catch (ExecutionException error) {
      Throwable cause = error.getCause();
      if (!(cause instanceof UnknownTopicOrPartitionException)) {
        unknownSince = 0;
      } else if (unknownSince == 0) {
        unknownSince = now;
      } else if (now - unknownSince > UNKNOWN_MILLIS) {
        throw new IllegalStateException("the brokers no longer have the topic " + share.topic);
      }
      throw cause instanceof KafkaException ? (KafkaException) cause : new KafkaException(cause);
    }
  }

  private void checkIdentity(TopicDescription topic) {
    if (topic.topicId() == null || topic.topicId().equals(Uuid.ZERO_UUID)) {
      return; // Brokers before Kafka 2.8 have no ids.
    }
    String id = topic.topicId().toString();
    if (!share.topicId.equals(Share.NO_ID) && !share.topicId.equals(id)) {
      lose("the topic " + share.topic + " was deleted and made anew", 1);
      share.places.keySet().removeIf(number -> number >= topic.partitions().size());
      share.places.replaceAll((number, place) -> new Share.Place(0));
      lanes.clear();
      marked = 0;
    }
    share.topicId = id;
  }

  private void assign() {
    Map<TopicPartition, Lane> added = new HashMap<>();
    share.places.forEach(
        (number, place) -> {
          TopicPartition part = new TopicPartition(share.topic, number);
          if (!lanes.containsKey(part)) {
            added.put(part, new Lane(part, place));
          }
        });
    lanes.putAll(added);
    consumer.assign(lanes.keySet());
    // With the epoch, the consumer finds out if the log was cut back and has grown again.
    added.forEach((part, lane) -> consumer.seek(part, placeOf(lane)));
  }

  private static OffsetAndMetadata placeOf(Lane lane) {
    Optional<Integer> epoch = Optional.of(lane.place.epoch).filter(number -> number >= 0);
    return new OffsetAndMetadata(lane.place.offset, epoch, "");
  }

  /** Polls once for a lane that has run dry, and for the others that soon will. */
  private void fetch(Lane dry) {
    long low = settings.fetchBytes(lanes.size() * share.count) / 2;
    for (Lane lane : lanes.values()) {
      if (lane.left() > 0 && lane.fetchedBytes < low) {
        consumer.resume(List.of(lane.part));
      } else {
        consumer.pause(List.of(lane.part));
      }
    }
    try {
      var messages = consumer.poll(POLL);
      for (TopicPartition part : messages.partitions()) {
        messages.records(part).forEach(lanes.get(part)::add);
      }
      if (dry.isEmpty()) { // This passes the markers of transactions, and what they aborted.
        dry.place.offset = consumer.position(dry.part, LOOK_UP);
      }
    } catch (LogTruncationException error) {
      error.divergentOffsets().forEach((part, cut) -> goOnFrom(lanes.get(part), cut.offset()));
      goOnFromOldest(error, error.divergentOffsets().keySet());
    } catch (OffsetOutOfRangeException error) {
      goOnFromOldest(error, List.of());
    }
  }

  private void goOnFromOldest(OffsetOutOfRangeException error, Collection<TopicPartition> but) {
    for (var oldest : consumer.beginningOffsets(error.partitions(), LOOK_UP).entrySet()) {
      if (!but.contains(oldest.getKey())) {
        goOnFrom(lanes.get(oldest.getKey()), oldest.getValue());
      }
    }
  }

  private void goOnFrom(Lane lane, long offset) {
    long wanted = lane.place.offset;
    lose(
        wanted < offset
            ? String.format(
                "the offsets %d to %d of %s were deleted before they were read",
                wanted, offset - 1, lane.part)
            : String.format("%s was cut back behind the offset %d", lane.part, wanted),
        Math.max(offset - wanted, 1));
    lane.moveTo(offset);
    consumer.seek(lane.part, offset);
  }

  private void lose(String what, long messages) {
    if (!settings.is("fail.on.data.loss", "false")) {
      throw new IllegalStateException(
          what + ": the Kafka setting fail.on.data.loss=false goes on with what is left");
    }
    LOG.error("{}; going on with what is left", what);
    LOST.inc(messages);
  }

  private boolean emit(
      Pack pack, RestrictionTracker<String, String> tracker, OutputReceiver<byte[]> out) {
    claimed = share.encode();
    if (!tracker.tryClaim(claimed)) {
      claimed = null;
      return false;
    }
    if (pack.size() > 0) {
      boolean byKafka = settings.watermarksByKafka();
      Collection<Lane> followed = share.count == 1 && !byKafka ? lanes.values() : List.of();
      Instant stamp = new Instant(byKafka ? pack.earliest : Math.max(pack.started, readUpTo));
      out.outputWithTimestamp(pack.encode(followed, settings.drain), stamp);
      bytes += pack.bytes;
    }
    return true;
  }

  /** For lag monitors alone, so a failure does not count. */
  private void commit() {
    Map<TopicPartition, OffsetAndMetadata> reached = new HashMap<>();
    lanes.forEach((part, lane) -> reached.put(part, placeOf(lane)));
    try {
      if (!reached.equals(committed)) {
        consumer.commitSync(reached, LOOK_UP);
        committed = reached;
      }
    } catch (KafkaException error) {
      LOG.warn("cannot commit the offsets of {}: {}", share.topic, error.toString());
    }
  }
}
