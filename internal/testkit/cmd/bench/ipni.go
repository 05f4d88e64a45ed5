package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/multiformats/go-multihash"

	"herald/internal/testkit/testindexer"
)

const chainNamespace = "/herald/ipni"

var (
	keysRemoved     = metric{"Keys removed", "%.0f"}
	keysRepublished = metric{"Keys published again", "%.0f"}
	advertisements  = metric{"Advertisements", "%.0f"}
	chainGrowth     = metric{"Stored chain, against a fresh one", "%.2f"}

	unpinScenario    = unpinScenarioFor("ipni-unpin", "pinned")
	unpinAllScenario = unpinScenarioFor("ipni-gc", "all")
	replaceScenario  = scenario{
		name: "ipni-replace", title: "replacing all content ten times", measure: measureReplace,
		columns: []column{herald}, heraldOnly: true, quick: size{keys: 2000, servers: 3}, full: size{keys: 100_000, servers: 3},
		rows: []row{{chainGrowth, "<= 3"}, {advertisements, ""}},
	}
)

func unpinScenarioFor(name, strategy string) scenario {
	each := size{keys: 500, servers: 3}
	return scenario{
		name: name, title: "unpinning 3 of 24 files of that size, under " + strategy,
		measure: func(r *run) (figures, error) { return measureUnpin(r, strategy) },
		columns: []column{herald}, heraldOnly: true, quick: each, full: each,
		rows: []row{{keysRemoved, ""}, {keysRepublished, "<= keys removed"}, {advertisements, ""}},
	}
}

// publishingNode is a node whose only destination is one indexer.
type publishingNode struct {
	*run
	strategy string
	daemon   *daemon
	indexer  *testindexer.Indexer
}

func (r *run) newPublishingNode(strategy string) (*publishingNode, error) {
	n := &publishingNode{run: r, strategy: strategy}
	if err := r.initRepo(n.repo()); err != nil {
		return nil, err
	}
	return n, n.followAnew()
}

func (n *publishingNode) repo() string { return filepath.Join(n.dir, "repo") }

// followAnew starts the node with a new indexer.
func (n *publishingNode) followAnew() error {
	indexer, err := testindexer.Start()
	if err != nil {
		return err
	}
	n.indexer = indexer
	go func() { <-n.ctx.Done(); _ = indexer.Close() }()
	return n.startNode()
}

func (n *publishingNode) startNode() (err error) {
	n.daemon, err = n.startDaemon(n.repo(), n.column.settings, settings{
		"Provide.Strategy": strconv.Quote(n.strategy),
		"Routing": fmt.Sprintf(`{"Type": "custom", "Routers": {
			"index": {"Type": "ipni", "Parameters": {"AnnounceURLs": ["%s/announce"]}}, "off": {"Type": "none", "Parameters": {}}},
			"Methods": {"provide": {"RouterName": "index"}, "find-providers": {"RouterName": "off"},
			"find-peers": {"RouterName": "off"}, "get-ipns": {"RouterName": "off"}, "put-ipns": {"RouterName": "off"}}}`, n.indexer.URL),
	})
	return err
}

func (n *publishingNode) add(seed int) (root string, err error) {
	cmd := n.addCommand(n.repo())
	cmd.Stdin = io.LimitReader(rand.NewChaCha8([32]byte{byte(seed)}), int64(n.size.keys)*blockBytes)
	return output(cmd)
}

func (n *publishingNode) remove(roots ...string) error {
	for _, args := range [][]string{append([]string{"pin", "rm"}, roots...), {"repo", "gc"}, {"routing", "reprovide"}} {
		if _, err := output(n.ipfs(n.repo(), args...)); err != nil {
			return err
		}
	}
	return nil
}

// settle returns when the indexer lists exactly the keys of the strategy.
func (n *publishingNode) settle() (report testindexer.Report, err error) {
	list := []string{"pin", "ls", "--quiet"}
	if n.strategy == "all" {
		list = []string{"refs", "local"}
	}
	cids, err := output(n.ipfs(n.repo(), list...))
	if err != nil {
		return report, err
	}
	want, err := parseKeys(cids)
	if err != nil {
		return report, err
	}
	if _, err := output(n.ipfs(n.repo(), "provide", "wait")); err != nil {
		return report, err
	}
	slices.SortFunc(want, slices.Compare)
	err = n.await(n.daemon.process, "the indexer to list exactly the node's keys", n.limit, func() (bool, error) {
		if report = n.indexer.Report(); len(report.Violations) > 0 {
			return false, errors.New(report.Violations[0])
		}
		return report.Pending == 0 && report.Keys == len(want) && slices.EqualFunc(want, n.indexer.Keys(), slices.Equal[multihash.Multihash]), nil
	})
	return report, err
}

// chainBytes stops the node.
func (n *publishingNode) chainBytes() (int, error) {
	if err := n.daemon.stop(); err != nil {
		return 0, err
	}
	return n.storedBytes(filepath.Join(n.repo(), "pebbleds"), chainNamespace)
}

func measureUnpin(r *run, strategy string) (figures, error) {
	n, err := r.newPublishingNode(strategy)
	if err != nil {
		return nil, err
	}
	roots := make([]string, 24)
	for i := range roots {
		if roots[i], err = n.add(i); err != nil {
			return nil, err
		}
	}
	before, err := n.settle()
	if err != nil {
		return nil, err
	}
	if err := n.remove(roots[3], roots[11], roots[19]); err != nil {
		return nil, err
	}
	after, err := n.settle()
	return figures{
		keysRemoved: float64(before.Keys - after.Keys), keysRepublished: float64(after.Entries - before.Entries),
		advertisements: float64(after.Ads),
	}, err
}

func measureReplace(r *run) (figures, error) {
	n, err := r.newPublishingNode("pinned")
	if err != nil {
		return nil, err
	}
	root, err := n.replace("", 0)
	if err != nil {
		return nil, err
	}
	fresh, err := n.chainBytes()
	if err == nil {
		err = n.startNode()
	}
	for round := 1; round <= 10 && err == nil; round++ {
		root, err = n.replace(root, round)
	}
	if err != nil {
		return nil, err
	}
	grown, err := n.chainBytes()
	if err == nil {
		err = n.followAnew()
	}
	if err != nil {
		return nil, err
	}
	report, err := n.settle()
	return figures{chainGrowth: float64(grown) / float64(fresh), advertisements: float64(report.Ads)}, err
}

// replace adds a file in the place of the old one, if there is one.
func (n *publishingNode) replace(old string, seed int) (root string, err error) {
	if root, err = n.add(seed); err == nil && old != "" {
		err = n.remove(old)
	}
	if err == nil {
		_, err = n.settle()
	}
	return root, err
}
