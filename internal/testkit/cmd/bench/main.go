// Command bench runs one ipfs binary with the plugin on and off against
// unmodified kad-dht servers in another process. Every figure is counted at the
// servers or by the operating system. It needs Linux, for /proc.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

// bench holds what all runs share.
type bench struct {
	binDir     string
	workDir    string // removed at the end
	cacheDir   string // prepared repos
	profileDir string
	limit      time.Duration    // for Herald and stock
	extraLimit time.Duration    // for the further columns
	baselines  map[size]float64 // MiB of a node with providing off
}

type options struct {
	full               bool
	scenarios, columns string
	size               size // fields that are set override each scenario's
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	var err error
	if len(os.Args) > 1 && os.Args[1] == childCommand {
		err = runChild(ctx, os.Args[2:])
	} else {
		err = runBench(ctx)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func runBench(ctx context.Context) error {
	b := bench{baselines: map[size]float64{}}
	var o options
	flag.BoolVar(&o.full, "full", false, "use the full sizes, which the targets refer to; takes hours")
	flag.StringVar(&o.scenarios, "scenarios", "", "comma-separated `names` (default all): "+strings.Join(namesOf(scenarios), ", "))
	flag.StringVar(&o.columns, "columns", "", "comma-separated `names` (default by scenario): "+strings.Join(namesOf(columns), ", "))
	flag.IntVar(&o.size.keys, "keys", 0, "number of blocks or keys (default by scenario)")
	flag.IntVar(&o.size.servers, "servers", 0, "number of servers (default by scenario)")
	flag.DurationVar(&o.size.interval, "interval", 0, "length of a steady cycle (default by scenario)")
	flag.DurationVar(&b.limit, "limit", 30*time.Minute, "longest wait for Herald or stock to deliver")
	flag.DurationVar(&b.extraLimit, "extra-limit", 0, "the same for tuned and legacy (default 1m, or 10m with -full)")
	flag.StringVar(&b.binDir, "bin", "bin", "`directory` with the ipfs and swarm binaries")
	flag.StringVar(&b.cacheDir, "cache", "", "`directory` that keeps prepared block repos between runs")
	flag.StringVar(&b.profileDir, "profiles", "", "save CPU and heap profiles in this `directory`; this adds to the figures")
	flag.Parse()

	switch {
	case runtime.GOOS != "linux":
		return errors.New("the benchmark reads /proc, so it needs Linux")
	case flag.NArg() > 0:
		return fmt.Errorf("unexpected argument %q", flag.Arg(0))
	case o.size.keys < 0 || o.size.servers < 0 || o.size.interval < 0 || b.limit <= 0 || b.extraLimit < 0:
		return errors.New("sizes and limits must be positive")
	}
	if b.extraLimit == 0 {
		b.extraLimit = time.Minute
		if o.full {
			b.extraLimit = 10 * time.Minute
		}
	}
	chosenScenarios, err := choose(scenarios, o.scenarios)
	if err != nil {
		return err
	}
	chosenColumns, err := choose(columns, o.columns)
	if err != nil {
		return err
	}
	if b.workDir, err = os.MkdirTemp("", "herald-bench-"); err != nil {
		return err
	}
	defer os.RemoveAll(b.workDir)
	if b.cacheDir == "" {
		b.cacheDir = filepath.Join(b.workDir, "cache")
	}

	fmt.Printf("%d cores, %s. Targets refer to the sizes of -full.\n", runtime.NumCPU(), runtime.Version())
	var failures []error
	for _, s := range chosenScenarios {
		wanted := s.columns
		if o.columns != "" && !s.heraldOnly {
			wanted = chosenColumns
		}
		failures = append(failures, b.runScenario(ctx, s, s.sizeFor(o), wanted))
		if ctx.Err() != nil {
			return errors.New("interrupted")
		}
	}
	return errors.Join(failures...)
}

func (b *bench) runScenario(ctx context.Context, s scenario, size size, wanted []column) error {
	fmt.Printf("\n== %s: %s; %v\n", s.name, s.title, size)
	results := map[string]figures{}
	var failures []error
	for _, c := range wanted {
		result, err := b.measure(ctx, s, size, c)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			fmt.Printf("%s: %v\n", c.name, err)
			if !c.extra || !errors.Is(err, errUnfinished) {
				failures = append(failures, fmt.Errorf("%s, %s: %w", s.name, c.name, err))
			}
			continue
		}
		results[c.name] = result
		fmt.Printf("%s: %s\n", c.name, result.line(s.rows))
	}
	fmt.Println()
	return errors.Join(append(failures, printTable(os.Stdout, s.rows, wanted, results))...)
}

func namesOf[T fmt.Stringer](all []T) []string {
	names := make([]string, len(all))
	for i, item := range all {
		names[i] = item.String()
	}
	return names
}

// choose returns the items that list names, or all if it is empty.
func choose[T fmt.Stringer](all []T, list string) ([]T, error) {
	if list == "" {
		return all, nil
	}
	names := namesOf(all)
	var chosen []T
	for name := range strings.SplitSeq(list, ",") {
		i := slices.Index(names, name)
		if i < 0 {
			return nil, fmt.Errorf("%q is not one of %s", name, strings.Join(names, ", "))
		}
		chosen = append(chosen, all[i])
	}
	return chosen, nil
}
