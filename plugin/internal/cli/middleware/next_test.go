package middleware

import (
	"errors"
	"testing"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/stretchr/testify/require"
)

type recordingEmitter struct {
	cmds.ResponseEmitter
	emitted  int
	closedBy error
}

func (e *recordingEmitter) Emit(any) error { e.emitted++; return nil }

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
