package commands

import (
	"bytes"
	"errors"
	"reflect"
	"testing"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/cmd/ipfs/kubo"
	"github.com/libp2p/go-libp2p-kad-dht/provider/stats"
	"github.com/stretchr/testify/require"
)

func TestActivateKeepsStockStats(t *testing.T) {
	stockType := reflect.TypeOf(find("provide stat").Type)
	Activate()
	require.Empty(t, kubo.Root.DebugValidate())
	for _, path := range append(storingCommands, fetchingCommands...) {
		require.False(t, find(path).NoRemote, "%s opens the repo itself", path)
	}

	for i := range stockType.NumField() {
		field, kept := reflect.TypeFor[provideStats]().FieldByName(stockType.Field(i).Name)
		require.True(t, kept)
		require.Equal(t, stockType.Field(i).Type, field.Type)
	}
	out := &provideStats{Sweep: &stats.Stats{Schedule: stats.Schedule{Keys: 42}}}
	for _, path := range []string{"provide stat", "stats provide", "stats reprovide"} {
		var text bytes.Buffer
		req := &cmds.Request{Options: cmds.OptMap{"schedule": true}}
		require.NoError(t, find(path).Encoders[cmds.Text](req)(&text).Encode(out))
		require.Regexp(t, `^CIDs scheduled: +42\n`, text.String())
	}
}

type recordingEmitter struct {
	cmds.ResponseEmitter
	emitted  int
	closedBy error
}

func (e *recordingEmitter) Emit(any) error                 { e.emitted++; return nil }
func (e *recordingEmitter) CloseWithError(err error) error { e.closedBy = err; return nil }

func TestAReplyDoesNotEndWellIfSyncFails(t *testing.T) {
	full := errors.New("disk full")
	client := &recordingEmitter{}
	emitter := finishingEmitter{ResponseEmitter: client, finish: func() error { return full }}

	require.NoError(t, emitter.Emit("progress"))
	require.ErrorIs(t, cmds.EmitOnce(emitter, "done"), full)
	require.Equal(t, 1, client.emitted)
	require.NoError(t, emitter.Close())
	require.ErrorIs(t, client.closedBy, full)
}
