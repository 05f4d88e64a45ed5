package scheduler_test

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/datadriven"
	"github.com/stretchr/testify/require"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
	"herald/provider/internal/scheduler"
)

// TestScenarios plays the files under testdata. Each command is an event, and is
// followed by the actions that the scheduler answers with. Run it with -rewrite
// after a change of policy, and read the diff.
//
//	start [interval=D] [workers=(MAX,PERIODIC,BURST)] [network] [mirror] [new] [hold=true]
//	add KEY... | adopt KEY... | remove KEY... | prioritize KEY...
//	observe [addrs=A] [unready=WHY] [hold=BOOL] [gather=D]
//	pass D
//	confirm JOB... [refuse=KEY] [ttl=D] | receipt JOB | fail JOB [after=D]
//	roots JOB KEY... | clear | wait | status KEY... | report
//
// A key is named after its region, such as 17 or 17b.
func TestScenarios(t *testing.T) {
	datadriven.Walk(t, "testdata", func(t *testing.T, path string) {
		datadriven.RunTest(t, path, (&scenario{now: start, index: map[string]progress.Standing{}, jobs: map[int]*job{}}).play)
	})
}

// scenario stands in for the runner and the index.
type scenario struct {
	now     time.Time
	core    *scheduler.Scheduler
	stored  progress.Destination
	seen    scheduler.Observation
	index   map[string]progress.Standing
	jobs    map[int]*job
	started int
	out     strings.Builder
}

type job struct {
	*scheduler.Job
	seq  uint64
	keys []keyspace.Key
}

// names has the name of each key that key has made.
var names = map[string]string{}

// key finds a key that lies in the region that its name begins with.
func key(name string) keyspace.Key {
	region, _ := strconv.Atoi(strings.TrimRight(name, "abcdefgh"))
	for trial := 0; ; trial++ {
		if k := keyspace.NewKey(fmt.Appendf(nil, "\x00\x08%3s%5d", name, trial)); k.Position.Region() == region {
			names[string(k.Hash)] = name
			return k
		}
	}
}

func (s *scenario) play(t *testing.T, d *datadriven.TestData) string {
	s.out.Reset()
	var words []string
	values := map[string]string{}
	for _, arg := range d.CmdArgs {
		if values[arg.Key] = strings.Join(arg.Vals, " "); len(arg.Vals) == 0 {
			words = append(words, arg.Key)
		}
	}
	duration := func(name string) time.Duration {
		parsed, _ := time.ParseDuration(values[name])
		return parsed
	}
	switch d.Cmd {
	case "start":
		config := scheduler.Config{Interval: duration("interval"), Network: slices.Contains(words, "network"), Mirror: slices.Contains(words, "mirror")}
		_, _ = fmt.Sscan(values["workers"], &config.Workers.Max, &config.Workers.Periodic, &config.Workers.Burst)
		s.seen.Mandatory, s.seen.Addrs, s.seen.Walk.Hold, s.seen.Counts.AdoptedNow = true, "A", values["hold"] == "true", false
		if slices.Contains(words, "new") {
			s.stored = progress.Destination{}
		}
		s.core, s.jobs = scheduler.New(s.now, config, new(s.stored)), map[int]*job{}
		s.observe()
		s.core.Start()
	case "add", "adopt", "remove":
		s.change(d.Cmd, words)
	case "prioritize":
		s.core.Prioritize(s.now, []keyspace.Key{key(words[0])})
	case "demand":
		j := s.core.Demand(s.now, []keyspace.Key{key(words[0])})
		s.core.Failed(s.now, j, scheduler.Result{Failure: "451"})
		s.core.Finished(s.now, j, 0, false)
	case "observe":
		s.seen.Unready, s.seen.Walk.Hold, s.seen.Gather = values["unready"], values["hold"] == "true", duration("gather")
		if addrs, given := values["addrs"]; given {
			s.seen.Addrs = progress.Addrs(addrs)
		}
	case "pass":
		passed, err := time.ParseDuration(words[0])
		require.NoError(t, err)
		s.now = s.now.Add(passed)
	case "confirm", "receipt", "fail", "roots":
		s.answer(t, d.Cmd, words, values["refuse"], duration("ttl"), duration("after"))
	case "clear":
		cleared, _ := s.core.Clear(s.seen.Counts.Seq)
		s.printf("cleared %d", cleared)
	case "wait":
		s.core.RetryRefused()
		s.core.Hurry(s.now)
		remaining, _ := s.core.Remaining(s.core.Goal(s.now))
		s.printf("remaining %d", remaining)
	case "status":
		for _, name := range words {
			s.printf("%s", strings.TrimSpace(fmt.Sprintln(name, s.status(name).State, s.status(name).Cause)))
		}
	case "report":
		report := s.core.Report(s.now)
		s.printf("%s, problem %q, behind %q", report.Stats.Connectivity.Status, report.Problem, report.Behind)
	default:
		d.Fatalf(t, "unknown command %s", d.Cmd)
	}
	s.observe()
	s.next()
	return s.out.String()
}

func (s *scenario) printf(format string, args ...any) { fmt.Fprintf(&s.out, format+"\n", args...) }

func (s *scenario) status(name string) scheduler.Status {
	return s.core.Status(s.now, progress.Entry{Key: key(name), Standing: s.index[name]})
}

func (s *scenario) change(how string, keys []string) {
	counts := &s.seen.Counts
	counts.Seq, counts.Accepted = max(counts.Seq+1, progress.SeqAt(s.now)), counts.Accepted+1
	for _, name := range keys {
		switch how {
		case "add":
			s.index[name] = progress.Standing{Seq: counts.Seq, Flags: progress.Kept}
		case "adopt":
			s.index[name], counts.Adoption, counts.AdoptedNow = progress.Standing{Flags: progress.Kept}, s.now, true
		default:
			delete(s.index, name)
			counts.Removed = counts.Seq
		}
	}
}

func (s *scenario) observe() {
	update := s.core.Unsaved()
	if update.Cycle != nil {
		s.stored.Cycle = *update.Cycle
	}
	for i, region := range update.Regions {
		s.stored.Regions[i] = region
	}
	clear(s.seen.Counts.Regions[:])
	for name, standing := range s.index {
		region := key(name).Position.Region()
		count := &s.seen.Counts.Regions[region]
		if count.Kept++; standing.Seq == 0 {
			count.Adopted++
		} else if standing.Seq > s.stored.Regions[region].Delivered {
			count.Queued++
		}
	}
	s.core.Observe(s.now, &s.seen)
}

func (s *scenario) next() {
	actions := s.core.Next(s.now)
	for _, entry := range actions.Logs {
		s.printf("log: %s", entry.Text)
	}
	for _, started := range actions.Start {
		j := &job{Job: started, seq: s.seen.Counts.Seq, keys: started.Keys}
		for i, region := range j.Regions {
			for _, name := range slices.Sorted(maps.Keys(s.index)) {
				e := progress.Entry{Key: key(name), Standing: s.index[name]}
				if j.Keys == nil && e.Position.Region() == region && e.Seq >= j.From(i) && (j.Kind == scheduler.Sync || j.Sends(i, e)) {
					j.keys = append(j.keys, e.Key)
				}
			}
		}
		s.started++
		s.jobs[s.started] = j
		kind := j.Kind.String()
		if j.Readdress {
			kind = "readdress"
		}
		var sent []string
		for _, k := range j.keys {
			sent = append(sent, names[string(k.Hash)])
		}
		s.printf("job %d: %s %v", s.started, kind, sent)
	}
	s.observe()
}

func (s *scenario) answer(t *testing.T, how string, words []string, refused string, ttl, after time.Duration) {
	numbers := words
	if how == "roots" {
		numbers = words[:1]
	}
	for _, word := range numbers {
		number, _ := strconv.Atoi(word)
		j := s.jobs[number]
		require.NotNil(t, j, "job %s is not running", word)
		result := scheduler.Result{Records: len(j.keys), Holders: 1, TTL: ttl}
		if refused != "" {
			result.Refused = map[string]string{string(key(refused).Hash): "451"}
		}
		switch how {
		case "fail":
			s.core.Failed(s.now, j.Job, scheduler.Result{Failure: "503", RetryAfter: after})
		case "roots":
			var roots []progress.Entry
			for _, name := range words[1:] {
				roots = append(roots, progress.Entry{Key: key(name), Standing: s.index[name]})
			}
			s.core.RootsFound(s.now, roots)
		default:
			gone := slices.DeleteFunc(slices.Clone(j.Keys), func(k keyspace.Key) bool { return s.index[names[string(k.Hash)]].Live() })
			s.core.Gone(j.Job, gone)
			s.core.Confirmed(s.now, j.Job, scheduler.Distinct(j.keys), result)
		}
		if how != "receipt" {
			s.core.Finished(s.now, j.Job, j.seq, how != "fail")
			delete(s.jobs, number)
		}
		s.observe()
	}
}
