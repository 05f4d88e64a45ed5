package check

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	dht "github.com/libp2p/go-libp2p-kad-dht"

	"herald/routers"
)

// maxNames bounds a chain of names that point to names.
const maxNames = 8

const publishAgain = "Run `ipfs name publish` again while the daemon is online. `ipfs name stat` shows what fails."

// resolveNames follows IPNS names and DNSLinks, with none of the node's caches.
func (r *run) resolveNames(ctx context.Context, target path.Path) (path.ImmutablePath, error) {
	for range maxNames {
		if !target.Mutable() {
			return path.NewImmutablePath(target)
		}
		segments := target.Segments()
		value, err := r.resolveName(ctx, segments[1])
		if err != nil {
			return path.ImmutablePath{}, err
		}
		if target, err = path.Join(value, segments[2:]...); err != nil {
			return path.ImmutablePath{}, err
		}
	}
	return path.ImmutablePath{}, &Problem{
		Kind: "name-loop", Cause: fmt.Sprintf("the name leads through %d or more names, or in a circle", maxNames),
		Mend: "Publish an /ipfs/ path under one of them.",
	}
}

func (r *run) resolveName(ctx context.Context, text string) (path.Path, error) {
	name, err := ipns.NameFromString(text)
	if err != nil {
		return r.resolveDNSLink(ctx, text)
	}
	own, err := r.Published(ctx, name)
	if err != nil {
		return nil, err
	}
	var newest *ipns.Record
	var lagging *Problem
	for _, router := range r.NameRouters {
		if router.unused() {
			continue
		}
		found, err := r.checkNameAt(ctx, router, name)
		if found != nil && (newest == nil || sequence(found) > sequence(newest)) {
			newest = found
		}
		if own != nil && router.Mandatory {
			lagging = cmp.Or(lagging, whyLagging(router.Name, own, found, err))
		}
	}
	if newest == nil {
		return nil, whyUnresolved(name, own)
	}
	if own != nil && isStale(newest, own) {
		return nil, staleName("the name", newest, own)
	}
	// A stranger may know only one router. A name that another node has since
	// published is that node's to spread.
	if lagging != nil && sequence(own) >= sequence(newest) {
		return nil, lagging
	}
	return newest.Value()
}

// whyLagging returns nil if a router gives a name the value that this node gave it.
func whyLagging(router string, own, found *ipns.Record, asking error) *Problem {
	switch {
	case errors.Is(asking, errCannotAsk):
		return nil
	case errors.Is(asking, errNoServers):
		return noServers(router)
	case asking != nil:
		return noAnswer(router, asking)
	case found == nil:
		return &Problem{Kind: "name-not-found", Cause: fmt.Sprintf("this node has published the name, but %s has no record of it", router), Mend: publishAgain}
	case isStale(found, own):
		return staleName("at "+router+" the name", found, own)
	}
	return nil
}

func isStale(found, own *ipns.Record) bool {
	return sequence(own) > sequence(found) && valueOf(own) != valueOf(found)
}

func staleName(subject string, found, own *ipns.Record) *Problem {
	return &Problem{
		Kind: "stale-name", Cause: fmt.Sprintf("%s still points to %s, though this node has since published %s", subject, valueOf(found), valueOf(own)),
		Mend: publishAgain,
	}
}

func (r *run) checkNameAt(ctx context.Context, router Router, name ipns.Name) (found *ipns.Record, err error) {
	step := r.begin("name")
	err = r.ask(ctx, router, func(ctx context.Context, client Client) bool {
		values, err := client.SearchValue(ctx, string(name.RoutingKey()), dht.Quorum(namesys.DefaultResolverDhtRecordCount))
		if err != nil {
			routers.ReportFailure(ctx, err)
			return false
		}
		for value := range values {
			if record, err := ipns.UnmarshalRecord(value); err == nil && ipns.ValidateWithName(record, name) == nil {
				found = record
			}
		}
		return found != nil
	})
	switch {
	case err != nil:
		step.end(Warn, router.Name, "%v", err)
	case found == nil:
		step.end(Warn, router.Name, "has no valid record of the name")
	default:
		step.end(OK, router.Name, "%s", valueOf(found))
	}
	return found, err
}

func whyUnresolved(name ipns.Name, own *ipns.Record) *Problem {
	switch {
	case own == nil:
		return &Problem{
			Kind: "name-not-found", Cause: fmt.Sprintf("no router has a record of %s, and this node has not published it", name),
			Mend: "Check the name, and run `ipfs name publish` on the node that has its key.",
		}
	case hasExpired(own):
		return &Problem{Kind: "name-expired", Cause: "the name's last record has expired", Mend: "Run `ipfs name publish` again, with a longer --lifetime."}
	}
	return &Problem{Kind: "name-not-found", Cause: "this node has published the name, but no router has its record", Mend: publishAgain}
}

func (r *run) resolveDNSLink(ctx context.Context, domain string) (path.Path, error) {
	step := r.begin("name")
	link, err := path.NewPath(ipns.NamespacePrefix + domain)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	result, err := r.DNSLink.Resolve(ctx, link, namesys.ResolveWithDepth(1))
	if err != nil && !errors.Is(err, namesys.ErrResolveRecursion) || result.Path == nil {
		step.end(Fail, "DNS", "has no DNSLink for %s", domain)
		return nil, &Problem{
			Kind: "name-not-found", Cause: fmt.Sprintf("%s is neither an IPNS name nor a domain with a DNSLink: %v", domain, err),
			Mend: fmt.Sprintf("Check the name, or give _dnslink.%s the TXT record dnslink=/ipfs/CID.", domain),
		}
	}
	step.end(OK, "DNS", "%s", result.Path)
	return result.Path, nil
}

// These read a record that has been validated, or that this node has made.

func sequence(record *ipns.Record) uint64 {
	number, _ := record.Sequence()
	return number
}

func valueOf(record *ipns.Record) string {
	value, err := record.Value()
	if err != nil {
		return "no path"
	}
	return value.String()
}

func hasExpired(record *ipns.Record) bool {
	until, err := record.Validity()
	return err == nil && until.Before(time.Now())
}
