package beamfkc;

import java.io.File;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.List;
import org.apache.beam.model.pipeline.v1.Endpoints.ApiServiceDescriptor;
import org.apache.beam.model.pipeline.v1.RunnerApi;
import org.apache.beam.runners.flink.FlinkJobInvoker;
import org.apache.beam.runners.flink.FlinkJobServerDriver;
import org.apache.beam.runners.flink.FlinkPipelineOptions;
import org.apache.beam.runners.flink.FlinkPipelineRunner;
import org.apache.beam.runners.fnexecution.artifact.ArtifactRetrievalService;
import org.apache.beam.runners.fnexecution.artifact.ArtifactStagingService;
import org.apache.beam.runners.jobsubmission.InMemoryJobService;
import org.apache.beam.runners.jobsubmission.JobInvocation;
import org.apache.beam.runners.jobsubmission.PortablePipelineRunner;
import org.apache.beam.sdk.expansion.service.ExpansionService;
import org.apache.beam.sdk.fn.server.GrpcFnServer;
import org.apache.beam.sdk.fn.server.ServerFactory;
import org.apache.beam.sdk.io.FileSystems;
import org.apache.beam.sdk.options.PipelineOptionsFactory;
import org.apache.beam.vendor.grpc.v1p69p0.io.grpc.BindableService;
import org.apache.beam.vendor.grpc.v1p69p0.io.grpc.Server;
import org.apache.beam.vendor.grpc.v1p69p0.io.grpc.netty.NettyServerBuilder;
import org.apache.beam.vendor.guava.v32_1_2_jre.com.google.common.util.concurrent.ListeningExecutorService;

/**
 * Runs Beam's expansion service and its job server for Flink, until standard input ends. Beam's own
 * main programs listen on every interface, and these services run whatever they are sent.
 */
public class Services {
  /**
   * The arguments are a private folder, the jars of a job, Flink's address or "" for no job server,
   * and the expansion service's options. Once they listen, the folder has the file "addresses".
   */
  public static void main(String[] args) throws Exception {
    Path folder = Path.of(args[0]);
    FileSystems.setDefaultPipelineOptions(PipelineOptionsFactory.create());
    var expansion = new ExpansionService(Arrays.copyOfRange(args, 3, args.length));
    var address = ApiServiceDescriptor.newBuilder();
    List<BindableService> both = List.of(expansion, new ArtifactRetrievalService());
    new Loopback().allocateAddressAndCreate(both, address);
    String addresses = address.getUrl();
    if (!args[2].isEmpty()) {
      List<String> jars = List.of(args[1].split(File.pathSeparator));
      addresses += " " + startJobServer(folder, jars, args[2]);
    }
    Files.move(Files.writeString(folder.resolve("draft"), addresses), folder.resolve("addresses"));
    while (System.in.read() >= 0) {}
    Runtime.getRuntime().halt(0); // Flink's hooks could cancel a job that must go on.
  }

  private static String startJobServer(Path folder, List<String> jars, String flink)
      throws IOException {
    var place =
        ArtifactStagingService.beamFilesystemArtifactDestinationProvider(folder + "/artifacts");
    var staging =
        GrpcFnServer.allocatePortAndCreateFor(new ArtifactStagingService(place), new Loopback());
    var settings = FlinkJobServerDriver.parseArgs(new String[] {"--flink-master=" + flink});
    var invoker =
        new FlinkJobInvoker(settings) {
          /** Beam would send its whole class path, with Flink's own classes. */
          @Override
          protected JobInvocation createJobInvocation(
              String id,
              String token,
              ListeningExecutorService executor,
              RunnerApi.Pipeline pipeline,
              FlinkPipelineOptions options,
              PortablePipelineRunner unused) {
            var runner = new FlinkPipelineRunner(options, options.getFlinkConfDir(), jars);
            return super.createJobInvocation(id, token, executor, pipeline, options, runner);
          }
        };
    var jobs = InMemoryJobService.create(staging, session -> session, token -> {}, invoker);
    var server = GrpcFnServer.allocatePortAndCreateFor(jobs, new Loopback());
    return server.getApiServiceDescriptor().getUrl();
  }

  private static class Loopback extends ServerFactory {
    @Override
    public Server allocateAddressAndCreate(
        List<BindableService> services, ApiServiceDescriptor.Builder address) throws IOException {
      var builder = NettyServerBuilder.forAddress(new InetSocketAddress("127.0.0.1", 0));
      services.forEach(builder::addService);
      Server server = builder.maxInboundMessageSize(Integer.MAX_VALUE).build().start();
      address.setUrl("127.0.0.1:" + server.getPort());
      return server;
    }

    @Override
    public Server create(List<BindableService> services, ApiServiceDescriptor address) {
      throw new UnsupportedOperationException("the system picks the port");
    }
  }
}
