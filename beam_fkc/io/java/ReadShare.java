package beamfkc;

import java.util.HashMap;
import java.util.Map;
import org.apache.beam.sdk.transforms.DoFn;
import org.apache.beam.sdk.transforms.splittabledofn.ManualWatermarkEstimator;
import org.apache.beam.sdk.transforms.splittabledofn.RestrictionTracker;
import org.apache.beam.sdk.transforms.splittabledofn.WatermarkEstimators;
import org.joda.time.Instant;

/** Reads a {@link Share} in turns, without end or until it is drained. */
@DoFn.UnboundedPerElement
class ReadShare extends DoFn<String, byte[]> {
  private static final long serialVersionUID = 1;

  /**
   * Flink's runner takes a bundle's output only when the bundle ends, and has room for 100 chunks
   * of 1 MB until then. A bundle that gives more would wait for ever.
   */
  private static final long BUNDLE_BYTES = 64 << 20;

  private final PackedRead.Settings settings;
  private transient long room;
  private transient Map<String, Reader> readers;

  ReadShare(PackedRead.Settings settings) {
    this.settings = settings;
  }

  @Setup
  public void setup() {
    readers = new HashMap<>();
  }

  @StartBundle
  public void startBundle() {
    room = BUNDLE_BYTES;
  }

  @Teardown
  public void teardown() {
    readers.values().forEach(Reader::close);
  }

  @GetInitialRestriction
  public String initialRestriction(@Element String share) {
    return share;
  }

  @NewTracker
  public ShareTracker tracker(@Restriction String share) {
    return new ShareTracker(share);
  }

  @GetInitialWatermarkEstimatorState
  public Instant initialWatermark(@Timestamp Instant timestamp) {
    return timestamp;
  }

  @NewWatermarkEstimator
  public WatermarkEstimators.Manual estimator(@WatermarkEstimatorState Instant watermark) {
    return new WatermarkEstimators.Manual(watermark);
  }

  @ProcessElement
  public ProcessContinuation process(
      @Element String name,
      RestrictionTracker<String, String> tracker,
      ManualWatermarkEstimator<Instant> watermark,
      OutputReceiver<byte[]> out) {
    if (room <= 0) {
      return ProcessContinuation.resume();
    }
    long before = watermark.currentWatermark().getMillis();
    Reader reader = readers.get(name);
    if (reader == null || !tracker.currentRestriction().equals(reader.claimed)) {
      if (reader != null) {
        readers.remove(name).close();
      }
      reader = new Reader(settings, tracker.currentRestriction(), before);
      readers.put(name, reader);
    }
    if (!reader.turn(room, tracker, out)) {
      return ProcessContinuation.stop();
    }
    room -= reader.bytes;
    if (reader.watermark() > before) {
      watermark.setWatermark(new Instant(reader.watermark()));
    }
    boolean drained = settings.drain && reader.isAtEnd();
    return drained ? ProcessContinuation.stop() : ProcessContinuation.resume();
  }
}
