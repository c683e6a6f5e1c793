import com.google.gson.FieldNamingPolicy;
import com.google.gson.Gson;
import com.google.gson.GsonBuilder;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import org.redisson.Redisson;
import org.redisson.api.RLock;
import org.redisson.api.RPermitExpirableSemaphore;
import org.redisson.api.RedissonClient;
import org.redisson.config.Config;

/**
 * Runs benchmark jobs with Redisson at its defaults, a thread for each task. It reads and prints the JSON of
 * ../src/lib.rs, one job after another, so that the JVM stays warm. On Linux, nanoTime is the workers' shared clock.
 */
final class Worker {
    private static final long LEASE_SECONDS = 15;

    record Job(
            String subject, String url, String name, int tasks, boolean ownLock, int limit,
            long start, long length, long holdMs) {}

    record Report(long cycles, List<long[]> turns) {}

    /** Waits for a permit, and returns what releases it. */
    interface Limiter {
        Runnable acquire() throws InterruptedException;
    }

    private final ExecutorService threads = Executors.newCachedThreadPool();
    private final RedissonClient client;

    private Worker(String url) {
        Config config = new Config();
        config.useSingleServer().setAddress(url);
        client = Redisson.create(config);
    }

    private Limiter limiter(Job job, String name) {
        switch (job.subject()) {
            case "RedissonSemaphore" -> {
                RPermitExpirableSemaphore semaphore = client.getPermitExpirableSemaphore(name);
                semaphore.trySetPermits(job.limit());
                return () -> {
                    String permit = semaphore.acquire(LEASE_SECONDS, TimeUnit.SECONDS);
                    return () -> semaphore.release(permit);
                };
            }
            case "RedissonFairLock" -> {
                RLock lock = client.getFairLock(name);
                return () -> {
                    lock.lock();
                    return lock::unlock;
                };
            }
            default -> throw new IllegalArgumentException(job.subject() + " is not Redisson's");
        }
    }

    private static Report work(Job job, Limiter limiter) throws InterruptedException {
        TimeUnit.NANOSECONDS.sleep(job.start() - System.nanoTime());
        long end = job.start() + job.length();
        long cycles = 0;
        List<long[]> turns = new ArrayList<>();
        for (long asked = System.nanoTime(); asked < end; ) {
            Runnable release = limiter.acquire();
            if (job.holdMs() > 0) {
                long granted = System.nanoTime();
                Thread.sleep(job.holdMs());
                turns.add(new long[] {asked, granted, System.nanoTime()});
            }
            release.run();
            asked = System.nanoTime();
            cycles += asked < end ? 1 : 0;
        }
        return new Report(cycles, turns);
    }

    private Report run(Job job) throws Exception {
        List<Callable<Report>> tasks = new ArrayList<>();
        for (int task = 0; task < job.tasks(); task++) {
            Limiter limiter = limiter(job, job.ownLock() ? job.name() + "-" + task : job.name());
            tasks.add(() -> work(job, limiter));
        }
        long cycles = 0;
        List<long[]> turns = new ArrayList<>();
        long patience = job.length() + TimeUnit.MINUTES.toNanos(1);
        for (Future<Report> task : threads.invokeAll(tasks, patience, TimeUnit.NANOSECONDS)) {
            cycles += task.get().cycles();
            turns.addAll(task.get().turns());
        }
        return new Report(cycles, turns);
    }

    public static void main(String[] arguments) {
        Gson json = new GsonBuilder().setFieldNamingPolicy(FieldNamingPolicy.LOWER_CASE_WITH_UNDERSCORES).create();
        // Redisson's threads would keep the process alive, so both ways out are exits.
        try (BufferedReader input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8))) {
            Map<String, Worker> workers = new HashMap<>();
            for (String line = input.readLine(); line != null; line = input.readLine()) {
                Job job = json.fromJson(line, Job.class);
                Worker worker = workers.computeIfAbsent(job.url(), Worker::new);
                System.out.println(json.toJson(worker.run(job)));
            }
        } catch (Exception error) {
            error.printStackTrace();
            System.exit(1);
        }
        System.exit(0);
    }
}
