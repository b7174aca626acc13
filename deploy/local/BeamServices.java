import java.util.Arrays;
import java.util.List;
import org.apache.beam.model.pipeline.v1.RunnerApi;
import org.apache.beam.runners.flink.FlinkJobInvoker;
import org.apache.beam.runners.flink.FlinkJobServerDriver;
import org.apache.beam.runners.flink.FlinkJobServerDriver.FlinkServerConfiguration;
import org.apache.beam.runners.flink.FlinkPipelineOptions;
import org.apache.beam.runners.flink.FlinkPipelineRunner;
import org.apache.beam.runners.jobsubmission.JobInvocation;
import org.apache.beam.runners.jobsubmission.PortablePipelineRunner;
import org.apache.beam.sdk.expansion.service.ExpansionServer;
import org.apache.beam.sdk.expansion.service.ExpansionService;
import org.apache.beam.sdk.io.FileSystems;
import org.apache.beam.sdk.options.PipelineOptionsFactory;
import org.apache.beam.vendor.guava.v32_1_2_jre.com.google.common.util.concurrent.ListeningExecutorService;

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
    FlinkServerConfiguration server =
        FlinkJobServerDriver.parseArgs(Arrays.copyOfRange(args, cut + 1, args.length));
    FlinkJobServerDriver.fromConfig(server, () -> new WithoutJars(server)).run();
  }

  /** Beam would upload its whole class path with each job, though this Flink has the same one. */
  static class WithoutJars extends FlinkJobInvoker {
    WithoutJars(FlinkServerConfiguration server) {
      super(server);
    }

    @Override
    protected JobInvocation createJobInvocation(
        String id,
        String token,
        ListeningExecutorService executor,
        RunnerApi.Pipeline pipeline,
        FlinkPipelineOptions options,
        PortablePipelineRunner unused) {
      PortablePipelineRunner runner = new FlinkPipelineRunner(options, null, List.of());
      return super.createJobInvocation(id, token, executor, pipeline, options, runner);
    }
  }
}
