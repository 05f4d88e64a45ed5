package kubocompat

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
)

// AddProfiles puts profiles into Kubo's global table, which `ipfs init` and
// `ipfs config profile apply` read, and into the help of `ipfs config profile`,
// which Kubo wrote before main. A profile of Kubo's own is never replaced.
func AddProfiles(command *cmds.Command, profiles map[string]config.Profile) {
	var help strings.Builder
	for _, name := range slices.Sorted(maps.Keys(profiles)) {
		if _, taken := config.Profiles[name]; taken {
			continue
		}
		config.Profiles[name] = profiles[name]
		fmt.Fprintf(&help, "  '%s':\n    %s\n", name, strings.ReplaceAll(profiles[name].Description, "\n", "\n    "))
	}
	command.Helptext.ShortDescription += "Herald's profiles:\n" + help.String()
}
