// Runs one benchmark job with go-redsync. It takes and prints the same JSON as the Rust worker.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"sync"
	"time"

	"github.com/go-redsync/redsync/v4"
	"github.com/go-redsync/redsync/v4/redis/goredis/v9"
	"github.com/redis/go-redis/v9"
	"golang.org/x/sys/unix"
)

type job struct {
	URL     string `json:"url"`
	Name    string `json:"name"`
	Tasks   int    `json:"tasks"`
	OwnLock bool   `json:"own_lock"`
	Start   int64  `json:"start"`
	End     int64  `json:"end"`
	HoldMs  int64  `json:"hold_ms"`
	PollMs  int64  `json:"poll_ms"`
}

type report struct {
	Cycles int64      `json:"cycles"`
	Turns  [][3]int64 `json:"turns"`
}

func now() int64 {
	var spec unix.Timespec
	check(unix.ClockGettime(unix.CLOCK_MONOTONIC, &spec))
	return spec.Nano()
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func work(job job, mutex *redsync.Mutex) (result report) {
	time.Sleep(time.Duration(job.Start - now()))
	for asked := now(); asked < job.End; asked = now() {
		for mutex.Lock() != nil {
			if now() > job.End+int64(time.Minute) {
				log.Fatal("the lock was never granted")
			}
		}
		if job.HoldMs > 0 {
			granted := now()
			time.Sleep(time.Duration(job.HoldMs) * time.Millisecond)
			result.Turns = append(result.Turns, [3]int64{asked, granted, now()})
		}
		_, err := mutex.Unlock()
		check(err)
		result.Cycles++
	}
	return result
}

func main() {
	var job job
	check(json.Unmarshal([]byte(os.Args[len(os.Args)-1]), &job))
	server, err := redis.ParseURL(job.URL)
	check(err)
	var options []redsync.Option
	if job.PollMs > 0 {
		server.PoolSize = job.Tasks
		options = append(options, redsync.WithRetryDelay(time.Duration(job.PollMs)*time.Millisecond))
	}
	client := redis.NewClient(server)
	check(client.Ping(context.Background()).Err())
	locks := redsync.New(goredis.NewPool(client))

	results := make([]report, job.Tasks)
	var tasks sync.WaitGroup
	for task := range job.Tasks {
		name := job.Name
		if job.OwnLock {
			name = fmt.Sprintf("%s-%d", name, task)
		}
		tasks.Go(func() { results[task] = work(job, locks.NewMutex(name, options...)) })
	}
	tasks.Wait()

	total := report{Turns: [][3]int64{}}
	for _, result := range results {
		total.Cycles += result.Cycles
		total.Turns = append(total.Turns, result.Turns...)
	}
	check(json.NewEncoder(os.Stdout).Encode(total))
}
