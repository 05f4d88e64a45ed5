package settings

import (
	"strings"

	"github.com/ipfs/kubo/config"

	"herald/configschema"
)

// checkLookups warns of a warm map that no look-up would use, and suggests one
// in place of the accelerated client.
func (s *Settings) checkLookups(routing config.Routing) (problems configschema.Problems) {
	warn := func(path, cause, mend string) {
		problems = append(problems, configschema.Problem{Severity: configschema.Warning, Path: path, Cause: cause, Mend: mend})
	}
	const warmPath = ownPath + ".WarmPeerMap"
	switch kind := strings.ToLower(routing.Type.WithDefault(config.DefaultRoutingType)); {
	case kind == "none" || kind == "delegated":
		if s.WarmPeerMap {
			warn(warmPath, "it has no effect under Routing.Type="+kind+", which has no DHT", "remove it")
		}
	case s.StockLookups:
		if s.WarmPeerMap {
			warn(warmPath, "it has no effect while StockLookups is true", "remove one of the two")
		}
		s.WarmPeerMap = false
	case kind != "custom" && routing.AcceleratedDHTClient.WithDefault(config.DefaultAcceleratedDHTClient):
		warn("Routing.AcceleratedDHTClient", "it crawls the whole DHT each hour, and takes the place of Herald's look-ups",
			"set it to false, and set "+warmPath+" to true, which keeps the same map fresh with no burst of connections")
	}
	return problems
}
