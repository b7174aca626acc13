package beamfkc;

import org.apache.beam.sdk.transforms.splittabledofn.RestrictionTracker;
import org.apache.beam.sdk.transforms.splittabledofn.SplitResult;

/** What is left to read is an encoded {@link Share}. It can be put off, but not divided. */
class ShareTracker extends RestrictionTracker<String, String> {
  private static final String NOTHING = "";

  private String left;

  ShareTracker(String left) {
    this.left = left;
  }

  @Override
  public boolean tryClaim(String after) {
    if (left.equals(NOTHING)) {
      return false;
    }
    left = after;
    return true;
  }

  @Override
  public String currentRestriction() {
    return left;
  }

  @Override
  public SplitResult<String> trySplit(double fractionOfRemainder) {
    if (fractionOfRemainder > 0 || left.equals(NOTHING)) {
      return null;
    }
    SplitResult<String> split = SplitResult.of(NOTHING, left);
    left = NOTHING;
    return split;
  }

  @Override
  public void checkDone() {}

  @Override
  public IsBounded isBounded() {
    return IsBounded.UNBOUNDED;
  }
}
