package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/ipfs/kubo/config"
	"golang.org/x/sync/errgroup"

	"herald/internal/testkit/testswarm"
)

const (
	// idleTime outlasts the connections of Herald's sweep, so that they help no look-up.
	idleTime = 12 * time.Second
	// stockSweepTime is all that stock gets to announce its keys. Its look-ups use
	// nothing that its sweep learns.
	stockSweepTime = 40 * time.Second
	newNodeAge     = 30 * time.Second
	// completionTime is how soon a published name must be on all its servers.
	completionTime = 10 * time.Second

	atOnce                      = 4
	searches, publishes, singly = 24, 12, 5
)

func seconds(name string) metric { return metric{name, "%.2f s"} }

// nameMetrics are those of publishing and resolving in one situation.
type nameMetrics struct{ publish, resolve, slowResolve, held metric }

func nameMetricsOf(situation string) nameMetrics {
	return nameMetrics{
		seconds(situation + "publish, median"), seconds(situation + "resolve, median"), seconds(situation + "resolve, 90th percentile"),
		metric{situation + "fewest of the 20 closest holding a name", "%.0f"},
	}
}

var (
	swept, newNode      = nameMetricsOf("Swept: "), nameMetricsOf("New node: ")
	restarted, churned  = nameMetricsOf("Restarted: "), nameMetricsOf("A third gone: ")
	firstProvider       = seconds("First provider, median")
	findPeer            = seconds("findpeer, median")
	idleConnections     = metric{"Connections before the look-ups", "%.0f"}
	wrongAnswers        = metric{"Wrong or missing answers", "%.0f"}
	requestsPerPublish  = metric{"Requests a publish", "%.1f"}
	requestsPerResolve  = metric{"Requests a resolve", "%.1f"}
	requestsPerProvider = metric{"Requests a first provider", "%.1f"}
	requestsPerPeer     = metric{"Requests a findpeer", "%.1f"}

	lookupsScenario = scenario{
		name: "lookups", title: "look-ups with 30% of the servers silent and 100 ms round trips", measure: measureLookups,
		columns: []column{herald, stock}, deadShare: 0.3, roundTrip: 100 * time.Millisecond, keepRecords: true,
		quick: size{keys: 3000, servers: 200}, full: size{keys: 20_000, servers: 1000},
		rows: []row{
			{swept.publish, "ratio <= 0.1"}, {swept.held, "20"}, {swept.resolve, "ratio <= 0.5"}, {swept.slowResolve, "ratio <= 0.4"},
			{idleConnections, ""}, {firstProvider, "ratio <= 1"}, {findPeer, "ratio <= 1"},
			{requestsPerPublish, "ratio <= 1"}, {requestsPerResolve, "ratio <= 1"}, {requestsPerProvider, "ratio <= 1"}, {requestsPerPeer, "ratio <= 1"},
			{newNode.publish, "ratio <= 0.25"}, {newNode.resolve, "ratio <= 0.667"},
			{restarted.publish, twice}, {restarted.held, "20"}, {restarted.resolve, twice}, {restarted.slowResolve, twice},
			{churned.publish, twice}, {churned.held, "20"}, {churned.resolve, twice}, {churned.slowResolve, twice},
			{wrongAnswers, "0"}, {keysSent, ""},
		},
	}
)

const twice = "<= 2 x swept"

// customLookupsScenario has a LAN router, since stock's public one refuses loopback servers.
func customLookupsScenario() scenario {
	s := lookupsScenario
	s.name, s.title, s.lan = "lookups-custom", "the same look-ups by a dht router", true
	s.routing = settings{
		"Routing.Type":    `"custom"`,
		"Routing.Routers": `{"lan": {"Type": "dht", "Parameters": {"Mode": "client", "PublicIPNetwork": false}}}`,
	}
	for _, method := range config.MethodNameList {
		s.routing["Routing.Methods."+string(method)] = `{"RouterName": "lan"}`
	}
	return s
}

func measureLookups(r *run) (figures, error) {
	f := figures{}
	node, err := r.startAsker("swept", f)
	if err != nil {
		return nil, err
	}
	if err := node.sweep(); err != nil {
		return nil, err
	}
	// The servers count requests by sender, so the new node can run beside the other.
	young, err := r.startAsker("new", figures{})
	if err != nil {
		return nil, err
	}
	var both errgroup.Group
	both.Go(young.whileNew)
	both.Go(node.afterSweep)
	if err := both.Wait(); err != nil {
		return nil, err
	}
	young.kill()
	f[newNode.publish], f[newNode.resolve] = young.figures[newNode.publish], young.figures[newNode.resolve]
	if r.column.name == herald.name { // These rows compare Herald with itself.
		err = errors.Join(node.afterRestart(), node.afterChurn())
	}
	f[wrongAnswers] = float64(node.wrong.Load() + young.wrong.Load())
	return f, err
}

func (r *run) startAsker(name string, f figures) (*asker, error) {
	repo := filepath.Join(r.dir, name)
	if err := r.initRepo(repo); err != nil {
		return nil, err
	}
	d, err := r.startDaemon(repo, r.column.settings, r.routing)
	if err != nil {
		return nil, err
	}
	return newAsker(r, d, f)
}

func (a *asker) sweep() error {
	if err := a.run.pause(a.process, settleTime); err != nil {
		return err
	}
	if _, err := output(a.run.addCommand(a.repo)); err != nil {
		return err
	}
	limit := a.run.limit
	if a.run.column.name != herald.name {
		limit = stockSweepTime
	}
	var traffic testswarm.Traffic
	err := a.run.await(a.process, "the keys to be announced", limit, func() (done bool, err error) {
		traffic, err = a.run.swarm.Traffic(a.id)
		return traffic.Keys >= int64(dagSize(a.run.size.keys)) && time.Since(traffic.LastNewPair) > time.Second, err
	})
	a.figures[keysSent] = float64(traffic.Keys)
	if errors.Is(err, errUnfinished) && limit == stockSweepTime {
		// The rest of its sweep would compete with its look-ups, and count as their requests.
		return a.restart(providingOff)
	}
	return err
}

func (a *asker) afterSweep() error {
	// Nothing that the sweep began may count as a look-up's request.
	last, since := int64(-1), time.Now()
	err := a.run.await(a.process, "the node to fall idle", startLimit, func() (bool, error) {
		requests, err := a.requests()
		if requests != last {
			last, since = requests, time.Now()
		}
		return time.Since(since) > idleTime, err
	})
	if err != nil {
		return err
	}
	traffic, err := a.run.swarm.Traffic(a.id)
	if err != nil {
		return err
	}
	a.figures[idleConnections] = float64(traffic.OpenConnections)
	providers, err := a.measure(searches, atOnce, a.prepareProvider)
	if err != nil {
		return err
	}
	peers, err := a.measure(searches, atOnce, a.preparePeer)
	if err != nil {
		return err
	}
	f := a.figures
	f[firstProvider], f[requestsPerProvider] = providers.percentile(50), providers.requests
	f[findPeer], f[requestsPerPeer] = peers.percentile(50), peers.requests
	resolved, published, err := a.measureNames(swept, publishes, atOnce, nil)
	f[requestsPerResolve], f[requestsPerPublish] = resolved.requests, published.requests
	return err
}

// whileNew publishes one name at a time, so that stock's do not wait for each other.
func (a *asker) whileNew() error {
	if err := a.run.pause(a.process, newNodeAge); err != nil {
		return err
	}
	_, _, err := a.measureNames(newNode, singly, 1, nil)
	return err
}

func (a *asker) restart(changed settings) (err error) {
	if err = a.stop(); err == nil {
		a.daemon, err = a.run.startDaemon(a.repo, changed)
	}
	return err
}

func (a *asker) afterRestart() (err error) {
	if err := a.restart(nil); err != nil {
		return err
	}
	if err := a.run.pause(a.process, settleTime); err != nil {
		return err
	}
	_, _, err = a.measureNames(restarted, publishes, atOnce, nil)
	return err
}

// afterChurn silences a third of the live servers once they hold the names to resolve.
func (a *asker) afterChurn() error {
	_, _, err := a.measureNames(churned, publishes, atOnce, func() error {
		var leaving []int
		for i, server := range a.live {
			if i%3 == 2 {
				leaving = append(leaving, server.Number)
			}
		}
		return a.run.swarm.Kill(testswarm.Silent, leaving...)
	})
	return err
}

// measureNames resolves names and then publishes others. It calls before, if
// that is set, when the names to resolve are on their servers.
func (a *asker) measureNames(m nameMetrics, count, concurrency int, before func() error) (resolved, published sample, err error) {
	resolves, err := prepare(searches, a.prepareResolve)
	if err == nil && before != nil {
		err = before()
	}
	if err != nil {
		return resolved, published, err
	}
	if resolved, err = a.time(resolves, atOnce); err != nil {
		return resolved, published, err
	}
	a.published = nil
	if published, err = a.measure(count, concurrency, a.preparePublish); err != nil {
		return resolved, published, err
	}
	f := a.figures
	f[m.publish], f[m.resolve], f[m.slowResolve] = published.percentile(50), resolved.percentile(50), resolved.percentile(90)
	err = a.run.await(a.process, "the names to reach their servers", completionTime, func() (done bool, err error) {
		fewest, err := a.fewestHolders()
		f[m.held] = float64(fewest)
		return fewest == a.run.holders, err
	})
	if err != nil && !errors.Is(err, errUnfinished) {
		return resolved, published, fmt.Errorf("counting holders: %w", err)
	}
	return resolved, published, nil
}
