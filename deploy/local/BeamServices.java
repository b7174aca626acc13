import java.util.Arrays;
import org.apache.beam.runners.flink.FlinkJobServerDriver;
import org.apache.beam.sdk.expansion.service.ExpansionServer;
import org.apache.beam.sdk.expansion.service.ExpansionService;
import org.apache.beam.sdk.io.FileSystems;
import org.apache.beam.sdk.options.PipelineOptionsFactory;

/**
 * Beam's expansion service and its job server for Flink. The former's own main listens on every
 * interface, and the latter's needs Google Cloud's libraries.
 */
public class BeamServices {
  /** The arguments: the expansion service's port and options, "--", the job server's flags. */
  public static void main(String[] args) throws Exception {
    int cut = Arrays.asList(args).indexOf("--");
    FileSystems.setDefaultPipelineOptions(PipelineOptionsFactory.create());
    ExpansionService expansion = new ExpansionService(Arrays.copyOfRange(args, 1, cut));
    ExpansionServer.create(expansion, "127.0.0.1", Integer.parseInt(args[0]));
    FlinkJobServerDriver.fromParams(Arrays.copyOfRange(args, cut + 1, args.length)).run();
  }
}
