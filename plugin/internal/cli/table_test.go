package cli

import (
	"slices"
	"strings"
	"testing"

	cmds "github.com/ipfs/go-ipfs-cmds"
	cmdscli "github.com/ipfs/go-ipfs-cmds/cli"
	"github.com/ipfs/kubo/cmd/ipfs/kubo"
	"github.com/stretchr/testify/require"

	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/cli/middleware"
)

// stockHelp has the long help of each of Kubo's commands, from before Declare.
var stockHelp = allHelp()

func allHelp() map[string]string {
	help := map[string]string{}
	walk("", kubo.Root, func(path string, _ *cmds.Command) {
		var text strings.Builder
		if err := cmdscli.LongHelp("ipfs", kubo.Root, strings.Fields(path), &text); err != nil {
			panic(err)
		}
		help[path] = text.String()
	})
	return help
}

func TestTheTablesFitKubo(t *testing.T) {
	Activate()
	require.Empty(t, kubo.Root.DebugValidate())
	for _, path := range append(storingCommands, fetchingCommands...) {
		require.False(t, middleware.Find(path).NoRemote, "%s opens the repo itself", path)
	}
}

func TestEveryNewRouteNeedsTheRightToAStockOne(t *testing.T) {
	Activate()
	for _, a := range additions {
		require.NotContains(t, stockHelp, a.path, "Kubo has that command now")
		require.Contains(t, stockHelp, a.right.Like, "the right of %s", a.path)
		require.NotNil(t, middleware.Find(a.right.Like).Run, "the right of %s", a.path)
	}
	walk("", kubo.Root, func(path string, _ *cmds.Command) {
		_, stock := stockHelp[path]
		listed := slices.ContainsFunc(additions, func(a addition) bool { return strings.HasPrefix(path+" ", a.path+" ") })
		require.True(t, stock || listed, "%s is not in the table of additions", path)
	})
}

// As in Kubo's own test, a line is measured in bytes.
func TestHelpFitsEightyColumns(t *testing.T) {
	Activate()
	var wide []string
	for path, help := range allHelp() {
		for line := range strings.Lines(help) {
			if line = strings.TrimSuffix(line, "\n"); len(line) > format.Columns && !strings.Contains(stockHelp[path], line) {
				wide = append(wide, path+": "+line)
			}
		}
	}
	require.Empty(t, strings.Join(wide, "\n"))
}

func TestUpdateReplacesHeraldOnlyOnRequest(t *testing.T) {
	replaced := 0
	update := keepHerald(func(*cmds.Request, cmds.ResponseEmitter, cmds.Environment) error { replaced++; return nil })
	require.ErrorContains(t, update(&cmds.Request{}, nil, nil), "--replace-herald")
	require.Zero(t, replaced)
	require.NoError(t, update(&cmds.Request{Options: cmds.OptMap{replaceOption: true}}, nil, nil))
	require.Equal(t, 1, replaced)
}
