package check

import (
	"errors"
	"fmt"
	"slices"

	"github.com/multiformats/go-multiaddr"

	"herald/plugin/internal/stranger"
	"herald/provider"
)

const (
	announceNow = "`ipfs routing provide CID` announces it now"
	openPort    = "Open or forward the port of Addresses.Swarm (4001 by default, TCP and UDP)"
)

// whyUnlisted names the earliest cause. asking is why the destination gave no answer.
func (r *run) whyUnlisted(d Router, standing Standing, asking error) *Problem {
	switch {
	case r.NotProviding != nil:
		return r.NotProviding
	case !standing.covered():
		return standing.LeftOut
	case errors.Is(asking, errNoServers):
		return noServers(d.Name)
	}
	if problem := r.whyNoAddrs(d); problem != nil {
		return problem
	}
	if asking != nil && !errors.Is(asking, errCannotAsk) {
		return noAnswer(d.Name, asking)
	}
	return whyUndelivered(d.Name, standing)
}

func noAnswer(router string, err error) *Problem {
	return &Problem{
		Kind: "no-answer", Cause: fmt.Sprintf("%s does not answer: %v", router, err),
		Mend: "Check that it is up, and that this machine can reach it. `ipfs routing stat` shows its errors.",
	}
}

func whyUndelivered(destination string, standing Standing) *Problem {
	switch {
	case standing.Trouble != "":
		return &Problem{
			Kind: "not-delivered", Cause: fmt.Sprintf("the announcement has not reached %s: %s", destination, standing.Trouble),
			Mend: "It is tried again by itself once that is mended. `ipfs provide stat` shows more.",
		}
	case standing.State == provider.StateProvided:
		return &Problem{
			Kind: "record-lost", Cause: fmt.Sprintf("%s confirmed the announcement, but no longer has it", destination),
			Mend: announceNow + ", and `ipfs routing reprovide` everything.",
		}
	case standing.State == "":
		return &Problem{Kind: "not-yet", Cause: fmt.Sprintf("the legacy provider's announcement has not reached %s", destination), Mend: announceNow + "."}
	}
	return &Problem{
		Kind: "not-yet", Cause: fmt.Sprintf("the announcement to %s is still %s", destination, standing.State),
		Mend: "`ipfs provide wait CID` returns once it has been confirmed.",
	}
}

func noServers(dht string) *Problem {
	return &Problem{
		Kind: "no-servers", Setting: "Bootstrap", Cause: "this node knows no server of " + dht,
		Mend: "Check that `ipfs bootstrap list` names a peer that is up, and that this machine may dial it.",
	}
}

// whyNoAddrs returns nil if the node has an address that the destination takes.
func (r *run) whyNoAddrs(d Router) *Problem {
	if len(d.usable(r.Addrs)) > 0 {
		return nil
	}
	listening := multiaddr.FilterAddrs(r.Listening, func(a multiaddr.Multiaddr) bool { return !isRelayed(a) })
	switch announced := parseAddrs(r.Addresses.Announce); {
	case len(announced) > 0 && len(d.usable(announced)) == 0:
		return &Problem{
			Kind: "no-public-address", Setting: "Addresses.Announce", Cause: fmt.Sprintf("Addresses.Announce has only private addresses, which %s ignores", d.Name),
			Mend: "Put the node's public address there, or empty the list, and restart the daemon.",
		}
	case len(r.Addresses.NoAnnounce) > 0 && len(d.usable(slices.Concat(announced, listening))) > 0:
		return &Problem{
			Kind: "no-address", Setting: "Addresses.NoAnnounce", Cause: "Addresses.NoAnnounce hides every address at which the node could be reached",
			Mend: "Take the entry that matches out of Addresses.NoAnnounce, and restart the daemon.",
		}
	case len(listening) == 0:
		return &Problem{
			Kind: "no-address", Setting: "Addresses.Swarm", Cause: "the node listens on no address",
			Mend: "Add one such as /ip4/0.0.0.0/tcp/4001 to Addresses.Swarm, and restart the daemon.",
		}
	}
	return &Problem{
		Kind: "no-public-address", Setting: "Addresses.AppendAnnounce", Cause: fmt.Sprintf("the node knows no public address of its own, and %s ignores private ones", d.Name),
		Mend: openPort + ", and put the public address in Addresses.AppendAnnounce. A node that has just started may find it within minutes.",
	}
}

func parseAddrs(texts []string) (addrs []multiaddr.Multiaddr) {
	for _, text := range texts {
		if addr, err := multiaddr.NewMultiaddr(text); err == nil {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

func staleRecord(destination, has string) *Problem {
	return &Problem{
		Kind: "stale-record", Cause: fmt.Sprintf("the record at %s is stale: it has %s for this node", destination, has),
		Mend: announceNow + " with the present addresses, and `ipfs routing reprovide` everything. A fixed port in Addresses.Swarm keeps it from happening again.",
	}
}

// whyUndialable explains a destination none of whose addresses works.
func (r *run) whyUndialable(d Router, dials []dial) *Problem {
	if problem := r.whyNoAddrs(d); problem != nil {
		return problem
	}
	direct := slices.DeleteFunc(slices.Clone(dials), func(d dial) bool { return isRelayed(d.addr) || !r.isCurrent(d.addr) })
	switch {
	case len(direct) > 0:
		return r.whyDead(direct)
	case slices.ContainsFunc(d.usable(r.Addrs), func(a multiaddr.Multiaddr) bool { return !isRelayed(a) }):
		return staleRecord(d.Name, "only former addresses")
	}
	setting := "Addresses.AppendAnnounce"
	if len(r.Addresses.Announce) > 0 {
		setting = "Addresses.Announce"
	}
	return &Problem{
		Kind: "relay-only", Setting: setting,
		Cause: "the node has only relay addresses. A relay carries no Bitswap, so only a stranger whose hole punch succeeds gets the block",
		Mend:  fmt.Sprintf("%s, and put the public address in %s.", openPort, setting),
	}
}

// whyDead explains direct addresses that the node announces now.
func (r *run) whyDead(dials []dial) *Problem {
	having := func(err error) int {
		return slices.IndexFunc(dials, func(d dial) bool { return errors.Is(d.err, err) })
	}
	tried := slices.DeleteFunc(slices.Clone(dials), func(d dial) bool {
		return errors.Is(d.err, stranger.ErrFiltered) || errors.Is(d.err, stranger.ErrNoTransport)
	})
	if i := having(errFirewalled); i >= 0 {
		return &Problem{Kind: "firewall", Cause: fmt.Sprintf("%s %v", dials[i].addr, errFirewalled), Mend: openPort + " in the firewall."}
	}
	if i := having(stranger.ErrFiltered); i >= 0 && len(tried) == 0 {
		return &Problem{
			Kind: "filtered", Setting: "Swarm.AddrFilters", Cause: fmt.Sprintf("Swarm.AddrFilters forbids %s, so the node refuses peers on that network", dials[i].addr),
			Mend: "Take the entry that matches out of Swarm.AddrFilters, or announce an address outside it, and restart the daemon.",
		}
	}
	if len(tried) == 0 {
		return &Problem{
			Kind: "no-transport", Setting: "Swarm.Transports", Cause: fmt.Sprintf("the node announces %s, but has no libp2p transport for it", dials[0].addr),
			Mend: "Announce an address of a transport that Swarm.Transports.Network enables, and restart the daemon.",
		}
	}
	return r.whyRefused(tried)
}

func (r *run) whyRefused(tried []dial) *Problem {
	for _, d := range tried {
		setting := ""
		if multiaddr.Contains(parseAddrs(r.Addresses.Announce), d.addr) {
			setting = "Addresses.Announce"
		} else if multiaddr.Contains(parseAddrs(r.Addresses.AppendAnnounce), d.addr) {
			setting = "Addresses.AppendAnnounce"
		}
		if setting != "" {
			return &Problem{
				Kind: "dead-address", Setting: setting, Cause: fmt.Sprintf("%s names %s, which does not lead to this node (%s)", setting, d.addr, briefly(d.err)),
				Mend: fmt.Sprintf("Correct %s and restart the daemon, or forward that port to the one in Addresses.Swarm.", setting),
			}
		}
	}
	return &Problem{
		Kind: "dead-address", Setting: "Addresses.Swarm", Cause: fmt.Sprintf("none of the node's addresses can be dialled, such as %s (%s)", tried[0].addr, briefly(tried[0].err)),
		Mend: openPort + ". If it is open, see whether `ipfs swarm resources` shows a limit that has been reached.",
	}
}
