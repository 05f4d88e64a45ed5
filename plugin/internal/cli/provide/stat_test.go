package provide

import (
	"bytes"
	"reflect"
	"testing"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/libp2p/go-libp2p-kad-dht/provider/stats"
	"github.com/stretchr/testify/require"

	"herald/plugin/internal/cli/middleware"
)

func TestStatKeepsStocksFieldsAndText(t *testing.T) {
	command := *middleware.Find("provide stat")
	stockType := reflect.TypeOf(command.Type)
	ExtendStatReply(&command)

	for i := range stockType.NumField() {
		field, kept := reflect.TypeFor[provideStats]().FieldByName(stockType.Field(i).Name)
		require.True(t, kept)
		require.Equal(t, stockType.Field(i).Type, field.Type)
	}
	var text bytes.Buffer
	req := &cmds.Request{Options: cmds.OptMap{"schedule": true}}
	out := &provideStats{Sweep: &stats.Stats{Schedule: stats.Schedule{Keys: 42}}}
	require.NoError(t, command.Encoders[cmds.Text](req)(&text).Encode(out))
	require.Regexp(t, `^CIDs scheduled: +42\n`, text.String())
}
