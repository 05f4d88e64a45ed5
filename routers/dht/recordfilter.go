package dht

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"herald/configschema"
	"herald/routers/dht/internal/peerlist"
)

// providersNamespace stands for provider records, whose keys have no namespace.
const providersNamespace = "providers"

// Record is one that a peer asks this node to store. It is not yet validated.
type Record struct {
	// Router is the name of the router that received it.
	Router string
	// Sender has the one address from which the record came.
	Sender peer.AddrInfo
	// Namespace is "ipns" or "pk" for a value, and "providers" for a provider record.
	Namespace string
	// Key is a routing key, or a provider record's multihash.
	Key []byte
	// Value is nil for a provider record.
	Value []byte
}

// RecordFilter tells whether a record may be stored. Calls are concurrent, hold
// up the sender's stream, and must not change or keep the record's slices.
type RecordFilter func(Record) bool

var recordFilters sync.Map // name to RecordFilter

// AddRecordFilter makes a function available to RecordFiltering.Functions. Call it
// from a Kubo plugin's Init, which runs before any config is checked.
func AddRecordFilter(name string, filter RecordFilter) error {
	if name == "" || filter == nil {
		return errors.New("a record filter needs a name and a function")
	}
	if _, taken := recordFilters.LoadOrStore(name, filter); taken {
		return fmt.Errorf("there is already a record filter %q", name)
	}
	return nil
}

func findRecordFilter(name string) (RecordFilter, error) {
	stored, _ := recordFilters.Load(name)
	filter, found := stored.(RecordFilter)
	if !found {
		return nil, errors.New("no plugin in this binary has added a record filter of that name")
	}
	return filter, nil
}

type recordRule struct {
	senders    peerlist.List
	namespaces []string
}

type recordRules struct {
	allow, deny []recordRule
	functions   []RecordFilter
}

func readRecordRules(p configschema.Params) recordRules {
	read := func(name string) (rules []recordRule) {
		for _, rule := range p.Objects(name) {
			rules = append(rules, recordRule{readList(rule.Strings("Senders")), rule.Strings("Namespaces")})
		}
		return rules
	}
	rules := recordRules{allow: read("Allow"), deny: read("Deny")}
	for _, name := range p.Strings("Functions") {
		if filter, err := findRecordFilter(name); err == nil {
			rules.functions = append(rules.functions, filter)
		}
	}
	return rules
}

func (r recordRules) empty() bool { return len(r.allow)+len(r.deny)+len(r.functions) == 0 }

func (r recordRules) admit(offered Record) bool {
	matches := func(rule recordRule) bool {
		return (rule.senders.Empty() || rule.senders.Has(offered.Sender)) &&
			(len(rule.namespaces) == 0 || slices.Contains(rule.namespaces, offered.Namespace))
	}
	return !slices.ContainsFunc(r.deny, matches) && (len(r.allow) == 0 || slices.ContainsFunc(r.allow, matches))
}

// filterInbound is kad-dht's request hook. The hook cannot refuse a request, but
// the handlers refuse one with no key, and reset the stream as for any bad record.
func (r *router) filterInbound(_ context.Context, stream network.Stream, request *pb.Message) {
	offered := Record{Router: r.name, Key: request.GetKey()}
	switch request.GetType() {
	case pb.Message_ADD_PROVIDER:
		offered.Namespace = providersNamespace
	case pb.Message_PUT_VALUE:
		offered.Namespace, _, _ = record.SplitKey(string(request.GetKey()))
		offered.Value = request.GetRecord().GetValue()
	default:
		return
	}
	offered.Sender = peer.AddrInfo{ID: stream.Conn().RemotePeer(), Addrs: []multiaddr.Multiaddr{stream.Conn().RemoteMultiaddr()}}
	if !r.recordRules.admit(offered) || !r.passesFunctions(offered) {
		r.counters.add(recordsRefused)
		request.Key = nil
	}
}

func (r *router) passesFunctions(offered Record) (passes bool) {
	defer func() {
		if cause := recover(); cause != nil {
			log.Errorf("router %q: the record filter panicked, so the record is refused: %v", r.name, cause)
		}
	}()
	return !slices.ContainsFunc(r.recordRules.functions, func(admits RecordFilter) bool { return !admits(offered) })
}
