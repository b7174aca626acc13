package beamfkc;

import java.io.IOException;
import java.lang.management.ManagementFactory;
import java.lang.reflect.Field;
import java.net.JarURLConnection;
import java.net.URL;
import java.net.URLClassLoader;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ThreadPoolExecutor;
import java.util.concurrent.TimeUnit;
import javax.management.JMException;
import org.apache.beam.sdk.io.FileSystem;
import org.apache.beam.sdk.io.FileSystemRegistrar;
import org.apache.beam.sdk.options.PipelineOptions;
import org.apache.beam.vendor.grpc.v1p69p0.io.grpc.internal.SharedResourceHolder;
import org.apache.flink.util.UserCodeClassLoader;
import org.apache.kafka.clients.producer.internals.Sender;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * Ends what Beam leaves running in a TaskManager after a job, so that the job's classes can be
 * unloaded. Beam's Java worker expects its process to end: it stops neither its threads nor, after
 * a cancel, its DoFns.
 *
 * <p>This registers no file system. Beam loads such registrars in every task, so the job needs no
 * step for it. Only what the job's own class loader has defined is ended, which excludes other
 * jobs, Flink, and jars on the cluster's class path.
 */
public class Leftovers implements FileSystemRegistrar {
  private static final ClassLoader JOB = Leftovers.class.getClassLoader();
  private static final Logger LOG = LoggerFactory.getLogger(Leftovers.class);
  /** Flink closes the jars after the hook, and a thread may need more classes in order to end. */
  private static final long WAIT_MILLIS = 1000;
  /** Twice what the classes of a job take. */
  private static final long METASPACE_BYTES = 100 << 20;

  private static boolean hooked;

  @Override
  public Iterable<FileSystem<?>> fromOptions(PipelineOptions options) {
    if (JOB.getClass().getName().startsWith("org.apache.flink.")) {
      attempt(Leftovers::hook);
    }
    return List.of();
  }

  /** Flink runs the hook once the job has no slot left in this TaskManager, and so no task. */
  private static synchronized void hook() throws ReflectiveOperationException {
    if (!hooked && Thread.currentThread().getThreadGroup().getName().equals("Flink Task Threads")) {
      Object task = work(Thread.currentThread());
      if (isA(task, "org.apache.flink.runtime.taskmanager.Task")) {
        var loader = (UserCodeClassLoader) read(task, "userCodeClassLoader");
        ClassLoader context = loader.asClassLoader();
        loader.registerReleaseHookIfAbsent(Leftovers.class.getName(), () -> endAside(context));
        hooked = true;
        makeRoom();
      }
    }
  }

  /**
   * Flink's tasks and Netty's pools have finalizers, so it takes two collections to unload a job.
   * Java would give up after the first if metaspace were full, so that one is done ahead of time.
   */
  private static void makeRoom() {
    for (var pool : ManagementFactory.getMemoryPoolMXBeans()) {
      if (pool.getName().equals("Metaspace")) {
        var usage = pool.getUsage();
        if (usage.getMax() > 0 && usage.getMax() - usage.getCommitted() < METASPACE_BYTES) {
          System.gc();
        }
      }
    }
  }

  /** The caller serves other jobs too, so it must neither hang nor get the job's thread locals. */
  private static void endAside(ClassLoader context) {
    var thread = new Thread(() -> end(context), "beam-fkc-leftovers");
    thread.setDaemon(true);
    thread.start();
    attempt(() -> thread.join(2 * WAIT_MILLIS));
  }

  private static void end(ClassLoader context) {
    attempt(Leftovers::closeGrpc);
    var ending = new ArrayList<Thread>();
    for (Thread thread : Thread.getAllStackTraces().keySet()) {
      attempt(
          () -> {
            if (stop(thread)) {
              ending.add(thread);
            }
          });
    }
    long deadline = System.nanoTime() + TimeUnit.MILLISECONDS.toNanos(WAIT_MILLIS);
    for (Thread thread : ending) {
      attempt(() -> TimeUnit.NANOSECONDS.timedJoin(thread, deadline - System.nanoTime()));
    }
    Reader.OPEN.forEach(reader -> attempt(reader::close));
    attempt(Leftovers::unregisterBeans);
    for (Thread thread : Thread.getAllStackTraces().keySet()) {
      if (thread.getContextClassLoader() == context) {
        attempt(() -> disinherit(thread));
      }
    }
    for (URL jar : ((URLClassLoader) JOB).getURLs()) {
      attempt(() -> closeCached(jar));
    }
  }

  /** Java keeps a jar open for ever once it was read through a URL, as native libraries are. */
  private static void closeCached(URL jar) throws IOException {
    ((JarURLConnection) new URL("jar:" + jar + "!/").openConnection()).getJarFile().close();
  }

  /** Closes gRPC's event loops and timers, which channels that nobody closed still count on. */
  @SuppressWarnings("unchecked")
  private static void closeGrpc() throws ReflectiveOperationException {
    Object holder = field(SharedResourceHolder.class, "holder").get(null);
    if (isOwn(holder)) {
      synchronized (holder) {
        var shared = (Map<SharedResourceHolder.Resource<Object>, ?>) read(holder, "instances");
        for (var each : shared.entrySet()) {
          each.getKey().close(read(each.getValue(), "payload"));
        }
      }
    }
  }

  /**
   * Asks a thread to end if it is the job's, and says whether it is. Its context class loader would
   * not tell, since a shared thread inherits that from whichever job first needed it.
   */
  private static boolean stop(Thread thread) throws ReflectiveOperationException {
    Object work = work(thread);
    if (isA(work, "java.util.concurrent.ThreadPoolExecutor$Worker")) {
      var pool = (ThreadPoolExecutor) read(work, "this$0");
      if (isOwn(pool.getThreadFactory())) {
        pool.shutdownNow();
        return true;
      }
    } else if (isOwn(work) && work instanceof Sender) {
      ((Sender) work).forceClose();
      return true;
    }
    return isOwn(thread) && thread.getName().startsWith("grpc-");
  }

  /** A shared thread, such as Java's process reaper, goes on without what it got from the job. */
  private static void disinherit(Thread thread) throws ReflectiveOperationException {
    thread.setContextClassLoader(JOB.getParent());
    if (System.getSecurityManager() == null && Runtime.version().feature() < 24) {
      field(Thread.class, "inheritedAccessControlContext").set(thread, null);
    }
  }

  /** Kafka's clients publish their metrics as these. */
  private static void unregisterBeans() {
    var server = ManagementFactory.getPlatformMBeanServer();
    for (var name : server.queryNames(null, null)) {
      try {
        if (server.getClassLoaderFor(name) == JOB) {
          server.unregisterMBean(name);
        }
      } catch (JMException gone) {
        LOG.debug("{} was unregistered meanwhile", name);
      }
    }
  }

  private static boolean isOwn(Object object) {
    return object != null && object.getClass().getClassLoader() == JOB;
  }

  private static boolean isA(Object object, String name) {
    return object != null && object.getClass().getName().equals(name);
  }

  /** Returns the Runnable of a thread. Flink's own settings open the packages that this needs. */
  private static Object work(Thread thread) throws ReflectiveOperationException {
    if (Runtime.version().feature() < 19) {
      return field(Thread.class, "target").get(thread);
    }
    return read(field(Thread.class, "holder").get(thread), "task");
  }

  private static Object read(Object object, String name) throws ReflectiveOperationException {
    return field(object.getClass(), name).get(object);
  }

  private static Field field(Class<?> type, String name) throws NoSuchFieldException {
    Field field = type.getDeclaredField(name);
    field.setAccessible(true);
    return field;
  }

  /** A failure here must neither fail a job nor keep the rest from being ended. */
  private static void attempt(AutoCloseable step) {
    try {
      step.close();
    } catch (Exception | LinkageError error) {
      LOG.warn("the job's classes may stay loaded after it has ended: {}", error.toString());
    }
  }
}
