package dht

import (
	"bytes"
	"slices"
	"sync"
	"testing"
	"time"

	kaddht "github.com/libp2p/go-libp2p-kad-dht"
	recordpb "github.com/libp2p/go-libp2p-record/pb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/routers/routertest"
)

func TestNewestValueWins(t *testing.T) {
	swarm := newSwarm(t, 4, 4)
	v, r, n := newVisitor(t, swarm), join(t, swarm, nil), newName(t)
	older, newer := n.value(t, 1), n.value(t, 2)
	for i, server := range swarm.Servers() {
		require.NoError(t, v.put(server.Info, n.key, [][]byte{older, older, newer, older}[i]))
	}
	got, err := r.GetValue(t.Context(), n.key)
	require.NoError(t, err)
	assert.Equal(t, newer, got)

	require.NoError(t, r.PutValue(t.Context(), n.key, newer))
	assert.ErrorContains(t, r.PutValue(t.Context(), n.key, older), "older value")
	assert.Error(t, r.PutValue(t.Context(), n.key, []byte("junk")))
}

func TestQuorumEndsASearch(t *testing.T) {
	swarm := newSwarm(t, 6, 6)
	r, n := join(t, swarm, object{"Concurrency": 1}), newName(t)
	require.NoError(t, swarm.NewClient(t).PutValue(t.Context(), n.key, n.value(t, 1)))
	_, err := r.GetValue(t.Context(), n.key, kaddht.Quorum(1))
	require.NoError(t, err)
	assert.Less(t, swarm.Traffic(r.env.Host.ID()).GetValue, int64(6))
}

func TestLookupCaching(t *testing.T) {
	swarm := newSwarm(t, 6, 6)
	v, servers := newVisitor(t, swarm), swarm.Servers()
	for caching, want := range map[any][]bool{
		0:   {false, true, false, false, false, false},
		2:   {true, true, true, false, false, false},
		nil: {true, true, true, true, true, true},
	} {
		r, n := join(t, swarm, object{"LookupCaching": caching}), newName(t)
		closest := swarm.Closest([]byte(n.key))
		require.NoError(t, v.put(servers[closest[1]].Info, n.key, n.value(t, 1)))
		_, err := r.GetValue(t.Context(), n.key)
		require.NoError(t, err)
		copies := len(slices.DeleteFunc(slices.Clone(want), func(holds bool) bool { return !holds })) - 1
		eventually(t, "the write-back", func() bool { return r.Counters()[valuesCached] >= int64(copies) })
		require.NoError(t, r.Close())
		var holds []bool
		for _, number := range closest {
			holds = append(holds, v.get(servers[number].Info, n.key) != nil)
		}
		assert.Equal(t, want, holds, "LookupCaching %v", caching)
		assert.Equal(t, swarm.Traffic(r.env.Host.ID()).PutValue, r.Counters()[valuesCached])
	}
}

func TestReplication(t *testing.T) {
	swarm := newSwarm(t, 2, 20)
	v := newVisitor(t, swarm)
	copying := join(t, swarm, object{"Mode": "server", "RecordReplicationInterval": "100ms", "MaxRecordAge": "1h"})
	idle := join(t, swarm, object{"Mode": "server", "MaxRecordAge": "1h"})
	copied, left := newName(t), newName(t)
	require.NoError(t, v.put(infoOf(idle), left.key, left.value(t, 1)))
	require.NoError(t, v.put(infoOf(copying), copied.key, copied.value(t, 1)))
	stamp := func(r *router) time.Time {
		var held *recordpb.Record
		eventually(t, "a copy", func() bool {
			held, _ = r.stored.Get(t.Context(), copied.key)
			return held != nil
		})
		at, err := time.Parse(time.RFC3339Nano, held.GetTimeReceived())
		require.NoError(t, err)
		return at
	}
	original := stamp(copying)
	expiry := original.Add(time.Hour)
	stamp(idle)

	// A stock server and one of ours, which would keep a new record for 48h, come later.
	_, err := swarm.Add(1)
	require.NoError(t, err)
	late := join(t, swarm, object{"Mode": "server"})
	assert.WithinDuration(t, expiry, stamp(late).Add(48*time.Hour), 30*time.Second)
	for _, server := range swarm.Servers() {
		eventually(t, "a copy on a stock server", func() bool { return v.get(server.Info, copied.key) != nil })
		assert.Nil(t, v.get(server.Info, left.key))
	}

	// Further passes renew nobody's copy.
	self := copying.env.Host.ID()
	asked := swarm.Traffic(self).GetValue
	eventually(t, "more passes", func() bool { return swarm.Traffic(self).GetValue >= asked+9 })
	assert.EqualValues(t, 3, swarm.Traffic(self).PutValue)
	assert.EqualValues(t, 5, copying.Counters()[valuesReplicated])
	assert.Equal(t, original, stamp(copying))
}

var addTestFilter = sync.OnceValue(func() error {
	return AddRecordFilter("test", func(offered Record) bool {
		if bytes.Equal(offered.Key, keyOf("panic").Hash()) {
			panic("a plugin's bug")
		}
		return offered.Router == "d" && offered.Namespace == "ipns" && len(offered.Value) > 0
	})
})

func TestRecordFiltering(t *testing.T) {
	require.NoError(t, addTestFilter())
	assert.Error(t, AddRecordFilter("test", func(Record) bool { return true }))
	swarm := newSwarm(t, 1, 4)
	friend, stranger := newVisitor(t, swarm), newVisitor(t, swarm)
	friends, strangers := texts(friend.host.ID()), texts(stranger.host.ID())
	for name, c := range map[string]struct {
		filtering object
		// The friend's value and provider record, then the stranger's.
		stored []bool
	}{
		"off":         {nil, []bool{true, true, true, true}},
		"deny sender": {object{"Deny": []object{{"Senders": strangers}}}, []bool{true, true, false, false}},
		"deny range":  {object{"Deny": []object{{"Senders": []string{"127.0.0.0/8"}, "Namespaces": []string{"IPNS"}}}}, []bool{false, true, false, true}},
		"allow":       {object{"Allow": []object{{"Senders": friends}, {"Namespaces": []string{"providers"}}}}, []bool{true, true, false, true}},
		"function":    {object{"Functions": []string{"test"}}, []bool{true, false, true, false}},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, routertest.NewEnv(t), object{"Mode": "server", "RecordFiltering": c.filtering})
			var stored []bool
			for _, v := range []visitor{friend, stranger} {
				n, key := newName(t), keyOf(v.host.ID().String())
				err := v.put(infoOf(r), n.key, n.value(t, 1))
				v.provide(infoOf(r), keyOf("panic"))
				v.provide(infoOf(r), key)
				stored = append(stored, v.get(infoOf(r), n.key) != nil, v.providers(infoOf(r), key) > 0)
				assert.Equal(t, err == nil, stored[len(stored)-2], "the sender is told")
			}
			assert.Equal(t, c.stored, stored)
			assert.Equal(t, slices.Contains(stored, false), r.Counters()[recordsRefused] > 0)
		})
	}
}
