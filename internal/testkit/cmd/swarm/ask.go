package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"herald/internal/testkit/testswarm"
	"herald/internal/testkit/testswarm/control"
)

// question is one command to a running swarm.
type question struct {
	*flag.FlagSet
	swarm *control.Client

	from     peer.ID
	coverage float64
	timeout  time.Duration
	count    int
	silent   bool
}

func ask(name string, args []string) error {
	q := &question{FlagSet: flag.NewFlagSet(name, flag.ExitOnError), timeout: time.Minute}
	run := q.declare(name)
	if run == nil {
		return errors.New("unknown command; see swarm -h")
	}
	err := q.Parse(args)
	if err != nil {
		return err
	}
	if q.swarm, err = control.Dial(addressFile()); err != nil {
		return err
	}
	defer q.swarm.Close()
	return run()
}

// declare adds a command's flags and returns its body, or nil if there is no such command.
func (q *question) declare(name string) func() error {
	switch name {
	case "wait", "placement", "report", "keys", "receipts":
		q.Func("provider", "count only the records of this `peer ID`", func(value string) (err error) {
			q.from, err = peer.Decode(value)
			return err
		})
	}
	switch name {
	case "wait":
		q.Float64Var(&q.coverage, "coverage", 1, "share of the right (key, server) pairs to wait for; 0 takes any holder")
		q.DurationVar(&q.timeout, "timeout", q.timeout, "fail after this long")
	case "bootstrap":
		q.IntVar(&q.count, "count", 3, "number of addresses")
	case "kill":
		q.BoolVar(&q.silent, "silent", false, "accept connections and say nothing, instead of refusing them")
	}
	return map[string]func() error{
		"bootstrap": func() error { return printLines(q.swarm.Bootstrap(q.count)) },
		"servers":   q.servers,
		"wait":      q.wait,
		"placement": q.placement,
		"report":    q.report,
		"keys":      q.keys,
		"receipts":  q.receipts,
		"closest":   q.closest,
		"findprovs": q.findProviders,
		"values":    q.values,
		"hold":      q.hold,
		"reset":     func() error { return q.swarm.Reset() },
		"kill":      q.kill,
		"revive":    q.revive,
		"add":       q.add,
		"stop":      func() error { return q.swarm.Stop() },
	}[name]
}

func (q *question) servers() error {
	servers, err := q.swarm.Servers()
	for _, server := range servers {
		state := "dead"
		if server.Live {
			state = "live"
		}
		fmt.Println(server.Number, state, server.Address)
	}
	return err
}

func (q *question) wait() error {
	keys, err := q.readKeys()
	if err != nil {
		return err
	}
	placement, err := q.swarm.Wait(q.from, keys, q.coverage, q.timeout)
	if err == nil {
		fmt.Println(placement)
	}
	return err
}

func (q *question) placement() error {
	keys, err := q.readKeys()
	if err != nil {
		return err
	}
	return printJSON(q.swarm.Placement(q.from, keys))
}

func (q *question) report() (err error) {
	var report struct {
		testswarm.Traffic
		Placement testswarm.Placement
	}
	if report.Traffic, err = q.swarm.Traffic(q.from); err != nil {
		return err
	}
	keys, err := q.swarm.Keys(q.from)
	if err != nil {
		return err
	}
	report.Placement, err = q.swarm.Placement(q.from, keys)
	return printJSON(report, err)
}

func (q *question) keys() error {
	keys, err := q.swarm.Keys(q.from)
	cids := make([]cid.Cid, len(keys))
	for i, key := range keys {
		cids[i] = cid.NewCidV1(cid.Raw, key)
	}
	return printLines(cids, err)
}

func (q *question) receipts() error {
	keys, err := q.readKeys()
	if err != nil {
		return err
	}
	receipts, err := q.swarm.Receipts(q.from, keys...)
	return printJSON(append([]testswarm.Receipt{}, receipts...), err)
}

func (q *question) closest() error {
	keys, err := q.readKeys()
	if err != nil {
		return err
	}
	if len(keys) != 1 {
		return errors.New("give one CID")
	}
	return printLines(q.swarm.Closest(keys[0]))
}

func (q *question) findProviders() error {
	keys, err := q.readKeys()
	if err != nil {
		return err
	}
	providers, err := q.swarm.FindProviders(q.timeout, keys...)
	return printJSON(append([]control.Provider{}, providers...), err)
}

func (q *question) kill() error {
	servers, err := q.numbers()
	if err != nil {
		return err
	}
	if q.silent {
		return q.swarm.Kill(testswarm.Silent, servers...)
	}
	return q.swarm.Kill(testswarm.Refuse, servers...)
}

func (q *question) revive() error {
	servers, err := q.numbers()
	if err != nil {
		return err
	}
	return q.swarm.Revive(servers...)
}

func (q *question) add() error {
	counts, err := q.numbers()
	if err != nil || len(counts) != 1 {
		return errors.New("give the number of servers to add")
	}
	return printLines(q.swarm.Add(counts[0]))
}

func (q *question) numbers() ([]int, error) {
	return parseNumbers(q.Args())
}

func parseNumbers(args []string) ([]int, error) {
	if len(args) == 0 {
		return nil, errors.New("no server number given")
	}
	numbers := make([]int, len(args))
	for i, arg := range args {
		var err error
		if numbers[i], err = strconv.Atoi(arg); err != nil {
			return nil, fmt.Errorf("%q is not a server number", arg)
		}
	}
	return numbers, nil
}

// readKeys returns the distinct keys of the CIDs in the arguments, or else on standard input.
func (q *question) readKeys() ([]multihash.Multihash, error) {
	texts := q.Args()
	if len(texts) == 0 {
		words := bufio.NewScanner(os.Stdin)
		words.Split(bufio.ScanWords)
		for words.Scan() {
			texts = append(texts, words.Text())
		}
		if err := words.Err(); err != nil {
			return nil, err
		}
	}
	if len(texts) == 0 {
		return nil, errors.New("no CID given")
	}
	var keys []multihash.Multihash
	seen := map[string]bool{}
	for _, text := range texts {
		c, err := cid.Decode(text)
		if err != nil {
			return nil, fmt.Errorf("%q is not a CID: %w", text, err)
		}
		if key := c.Hash(); !seen[string(key)] {
			seen[string(key)] = true
			keys = append(keys, key)
		}
	}
	return keys, nil
}

func printLines[T any](lines []T, err error) error {
	for _, line := range lines {
		fmt.Println(line)
	}
	return err
}

func printJSON[T any](value T, err error) error {
	if err != nil {
		return err
	}
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
