package routingconfig

import (
	"encoding/json"

	"github.com/ipfs/kubo/config"

	"herald/configschema"
	"herald/internal/jsondoc"
)

// checkProvide returns what Kubo refuses in a config's Provide section, so that
// no command approves a config with which the daemon would not start.
func checkProvide(text []byte) configschema.Problems {
	doc, _ := jsondoc.Parse(text) // Load reports the flaws
	section := doc.Get("Provide")
	if section == nil {
		return nil
	}
	var provide config.Provide
	err := json.Unmarshal(section.Compact(), &provide)
	if err == nil {
		err = config.ValidateProvideConfig(&provide)
	}
	if err == nil {
		return nil
	}
	return configschema.Problems{{Severity: configschema.Error, Path: "Provide", Line: section.Line, Cause: err.Error()}}
}
