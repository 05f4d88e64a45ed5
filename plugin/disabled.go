package plugin

import (
	"encoding/json"
	"os"
	"strings"

	"github.com/ipfs/kubo/config"
	corecommands "github.com/ipfs/kubo/core/commands"
	"github.com/ipfs/kubo/repo/fsrepo"

	"herald/plugin/internal/settings"
)

// disabledFor foretells whether Kubo's loader will skip the plugin for this
// command line. A config that cannot be read is left for Kubo to report.
func disabledFor(args []string) bool {
	repo := repoDirOption(args)
	if repo == "" {
		var err error
		if repo, err = fsrepo.BestKnownPath(); err != nil {
			return false
		}
	}
	path, err := config.Filename(repo, config.DefaultConfigFile)
	if err != nil {
		return false
	}
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }()

	// Only this section: Kubo's decoder panics on some Routing sections.
	var section struct{ Plugins config.Plugins }
	if err := json.NewDecoder(file).Decode(&section); err != nil {
		return false
	}
	return section.Plugins.Plugins[settings.PluginName].Disabled
}

func repoDirOption(args []string) string {
	const option = "--" + corecommands.RepoDirOption
	for i, arg := range args {
		if arg == "--" {
			break
		}
		if dir, ok := strings.CutPrefix(arg, option+"="); ok {
			return dir
		}
		if arg == option && i+1 < len(args) {
			return args[i+1]
		}
	}
	return ""
}
