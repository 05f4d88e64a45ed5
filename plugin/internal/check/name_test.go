package check

import (
	"context"
	"errors"
	"net"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestDNSLinksAreFollowedWithTheirPaths(t *testing.T) {
	const root = "/ipfs/bafybeigdyrzt5sfp7udm7hu76uh7y26nf3efuylqabf3oclgtqy55fbzdi"
	links := map[string]string{"_dnslink.a.test.": "/ipns/b.test/b", "_dnslink.b.test.": root + "/a"}
	r := &run{report: func(Step) {}}
	r.DNSLink = namesys.NewDNSResolver(func(_ context.Context, name string) ([]string, error) {
		if link, ok := links[name]; ok {
			return []string{"dnslink=" + link}, nil
		}
		return nil, &net.DNSError{Err: "no such host", Name: name, IsNotFound: true}
	})
	resolve := func(text string) (path.ImmutablePath, error) {
		target, err := path.NewPath(text)
		require.NoError(t, err)
		return r.resolveNames(t.Context(), target)
	}

	resolved, err := resolve("/ipns/a.test/c")
	require.NoError(t, err)
	assert.Equal(t, root+"/a/b/c", resolved.String())

	_, err = resolve("/ipns/c.test")
	problem, diagnosed := errors.AsType[*Problem](err)
	require.True(t, diagnosed, err)
	assert.Equal(t, "name-not-found", problem.Kind)
}

// holding is a router with one record, or none.
type holding struct {
	Client
	record *ipns.Record
}

func (h holding) SearchValue(context.Context, string, ...routing.Option) (<-chan []byte, error) {
	values := make(chan []byte, 1)
	defer close(values)
	if h.record == nil {
		return values, nil
	}
	value, err := ipns.MarshalRecord(h.record)
	values <- value
	return values, err
}

func TestEachMandatoryRouterMustHaveTheNodesOwnName(t *testing.T) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	require.NoError(t, err)
	id, err := peer.IDFromPrivateKey(key)
	require.NoError(t, err)
	record := func(sequence uint64, value string) *ipns.Record {
		target, err := path.NewPath("/ipfs/bafkqaaa/" + value)
		require.NoError(t, err)
		made, err := ipns.NewRecord(key, target, sequence, time.Now().Add(time.Hour), time.Minute)
		require.NoError(t, err)
		return made
	}
	old, latest := record(1, "old"), record(2, "latest")
	for name, c := range map[string]struct {
		own, mandatory, optional *ipns.Record
		kind                     string
	}{
		"only the optional one lacks it": {own: latest, mandatory: latest},
		"only the optional one has it":   {own: latest, optional: latest, kind: "name-not-found"},
		"the mandatory one is behind":    {own: latest, mandatory: old, optional: latest, kind: "stale-name"},
		"it is another node's name":      {optional: latest},
		"another node has taken it over": {own: old, optional: latest},
	} {
		r := &run{report: func(Step) {}}
		r.Published = func(context.Context, ipns.Name) (*ipns.Record, error) { return c.own, nil }
		r.NameRouters = []Router{{Name: "dht", Mandatory: true, Client: holding{record: c.mandatory}}, {Name: "web", Client: holding{record: c.optional}}}
		value, err := r.resolveName(t.Context(), id.String())
		if c.kind == "" {
			require.NoError(t, err, name)
			assert.Equal(t, valueOf(latest), value.String(), name)
			continue
		}
		problem, diagnosed := errors.AsType[*Problem](err)
		require.True(t, diagnosed, name)
		assert.Equal(t, c.kind, problem.Kind, name)
	}
}
