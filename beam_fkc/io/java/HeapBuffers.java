package beamfkc;

import java.util.List;
import org.apache.beam.sdk.io.FileSystem;
import org.apache.beam.sdk.io.FileSystemRegistrar;
import org.apache.beam.sdk.options.PipelineOptions;

/**
 * Keeps what a TaskManager has yet to send to a worker on its heap.
 *
 * <p>Beam asks only at every hundredth chunk whether a worker keeps up, so over 100 MB can wait for
 * one that is busy. By default that lies in direct memory, of which a stock TaskManager has 128 MB
 * for everything but its own network. The property concerns only Beam's copy of Netty.
 *
 * <p>Like {@link Leftovers}, this registers no file system. A task loads it before it starts gRPC.
 */
public class HeapBuffers implements FileSystemRegistrar {
  private static final String PROPERTY =
      "org.apache.beam.vendor.grpc.v1p69p0.io.netty.noPreferDirect";

  @Override
  public Iterable<FileSystem<?>> fromOptions(PipelineOptions options) {
    System.getProperties().putIfAbsent(PROPERTY, "true");
    return List.of();
  }
}
