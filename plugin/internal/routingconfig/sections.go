package routingconfig

import (
	"cmp"
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/ipfs/boxo/namesys/republisher"
	"github.com/ipfs/boxo/util"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/repo/fsrepo"
	repomigrations "github.com/ipfs/kubo/repo/fsrepo/migrations"

	"herald/configschema"
	"herald/internal/jsondoc"
	"herald/plugin/internal/settings"
)

// sections checks what routing and providing depend on outside Routing, so that no
// command approves a config with which the daemon would not start.
type sections struct {
	doc *jsondoc.Value
	cfg config.Config
	// routingType is the one in force, in lower case.
	routingType string
	problems    configschema.Problems
}

func readSections(text []byte, override string) *sections {
	doc, _ := jsondoc.Parse(text) // Load reports the flaws
	s := &sections{doc: doc, routingType: config.DefaultRoutingType}
	for _, name := range []string{doc.Get(routingKey, "Type").Str(), override} {
		if name = strings.ToLower(name); name != "" && name != "default" {
			s.routingType = name
		}
	}
	for _, name := range []string{"Provide", "Provider", "Reprovider", "Ipns", "Plugins", "Experimental"} {
		for _, m := range doc.Entries() {
			if !strings.EqualFold(m.Key, name) {
				continue
			}
			if err := json.Unmarshal(jsondoc.NewObject(m).Compact(), &s.cfg); err != nil {
				s.fail(name, err.Error(), "")
			}
		}
	}
	// Routing as a whole is Load's to read and to fault.
	s.cfg.Routing.Type = config.NewOptionalString(s.routingType)
	if flag := doc.Get(routingKey, "AcceleratedDHTClient"); flag != nil {
		_ = json.Unmarshal(flag.Compact(), &s.cfg.Routing.AcceleratedDHTClient)
	}
	return s
}

func (s *sections) check(root string, private bool) configschema.Problems {
	_, problems := settings.Check(&s.cfg)
	s.problems = append(s.problems, problems...)
	s.checkWorkers()
	s.checkPluginEntry()
	s.checkIpns()
	if private && s.routingType == "autoclient" {
		s.fail("Routing.Type", `cannot be "autoclient" in a private swarm`, `use "dhtclient"`)
	}
	// The migration of an older repo rewrites these before Kubo looks at them.
	if version, err := repomigrations.RepoVersion(filepath.Dir(File(root))); err != nil || version >= fsrepo.RepoVersion {
		s.checkRetired()
	}
	return s.problems
}

func (s *sections) fail(path, cause, mend string) { s.add(configschema.Error, path, cause, mend) }
func (s *sections) warn(path, cause, mend string) { s.add(configschema.Warning, path, cause, mend) }

func (s *sections) add(severity configschema.Severity, path, cause, mend string) {
	p := configschema.Problem{Severity: severity, Path: path, Cause: cause, Mend: mend}
	if value := s.doc.Get(strings.Split(path, ".")...); value != nil {
		p.Line = value.Line
	}
	s.problems = append(s.problems, p)
}

func (s *sections) provides() bool {
	return s.cfg.Provide.Enabled.WithDefault(config.DefaultProvideEnabled)
}

func (s *sections) sweeps() bool {
	return s.provides() && s.cfg.Provide.DHT.SweepEnabled.WithDefault(config.DefaultProvideDHTSweepEnabled)
}

// overbooked tells whether Kubo's own sweep would refuse the workers, if those
// that are not set count as given.
func (s *sections) overbooked(periodic, burst int64) bool {
	dht := s.cfg.Provide.DHT
	most := dht.MaxWorkers.WithDefault(config.DefaultProvideDHTMaxWorkers)
	return s.sweeps() && (strings.HasPrefix(s.routingType, "auto") || strings.HasPrefix(s.routingType, "dht")) &&
		most > 0 && dht.DedicatedPeriodicWorkers.WithDefault(periodic) > most-dht.DedicatedBurstWorkers.WithDefault(burst)
}

// checkWorkers refuses counts that contradict each other, where stock does too.
func (s *sections) checkWorkers() {
	const path = "Provide.DHT.MaxWorkers"
	if s.overbooked(0, 0) {
		s.problems = slices.DeleteFunc(s.problems, func(p configschema.Problem) bool { return p.Path == path })
		s.fail(path, "is less than DedicatedPeriodicWorkers and DedicatedBurstWorkers together", "raise it, or lower them")
	}
}

// checkPluginEntry finds settings that never reach Herald.
func (s *sections) checkPluginEntry() {
	for _, plugin := range s.doc.Get("Plugins", "Plugins").Entries() {
		path := fmt.Sprintf("Plugins.Plugins.%.80s", plugin.Key)
		switch {
		case plugin.Key == settings.PluginName:
			for _, m := range plugin.Value.Entries() {
				if !strings.EqualFold(m.Key, "Config") && !strings.EqualFold(m.Key, "Disabled") && !m.Value.Is(jsondoc.Null) {
					s.warn(fmt.Sprintf("%s.%.80s", path, m.Key), "is ignored, since a plugin has only Disabled and Config", "put settings under Config")
				}
			}
		case strings.EqualFold(plugin.Key, settings.PluginName) && !plugin.Value.Is(jsondoc.Null):
			s.warn(path, "is ignored, since Kubo minds the letter case of a plugin's name", "write "+settings.PluginPath)
		}
	}
	for _, m := range s.doc.Get("Plugins").Entries() {
		if strings.EqualFold(m.Key, settings.PluginName) && !m.Value.Is(jsondoc.Null) {
			s.warn("Plugins."+m.Key, "is ignored", "write "+settings.PluginPath)
		}
	}
}

// checkIpns repeats what Kubo checks while it builds an online node.
func (s *sections) checkIpns() {
	const periodPath, lifetimePath = "Ipns.RepublishPeriod", "Ipns.RecordLifetime"
	period, given := s.duration(periodPath, s.cfg.Ipns.RepublishPeriod)
	inRange := period >= time.Minute && period <= 24*time.Hour
	if given && !inRange && !util.Debug { // Kubo takes any period when it is debugging
		s.fail(periodPath, fmt.Sprintf("is %s, but must be from 1m to 24h", period), "")
		return
	}
	lifetime, _ := s.duration(lifetimePath, s.cfg.Ipns.RecordLifetime)
	period, lifetime = cmp.Or(period, republisher.DefaultRebroadcastInterval), cmp.Or(lifetime, republisher.DefaultRecordLifetime)
	if lifetime < period {
		// These are Kubo's words, which scripts look for.
		s.fail(lifetimePath, fmt.Sprintf("IPNS.RecordLifetime (%s) must be >= IPNS.RepublishPeriod (%s)", lifetime, period), "lengthen the one or shorten the other")
	}
	if s.cfg.Ipns.ResolveCacheSize < 0 {
		s.fail("Ipns.ResolveCacheSize", "cannot be negative", "")
	}
}

func (s *sections) duration(path, text string) (d time.Duration, given bool) {
	d, err := time.ParseDuration(text)
	if err != nil && text != "" {
		s.fail(path, fmt.Sprintf("%.40q is not a duration", text), `write one such as "4h"`)
	}
	return d, err == nil
}

// checkRetired repeats what Kubo's daemon refuses of older ways to set providing.
//
//nolint:staticcheck // the deprecated fields are the subject
func (s *sections) checkRetired() {
	const cause, mend = "deprecated configuration detected", "`ipfs routing migrate` mends it"
	if old := s.cfg.Provider; old.Enabled != config.Default || !old.Strategy.IsDefault() || !old.WorkerCount.IsDefault() {
		s.fail("Provider", cause, mend)
	}
	if old := s.cfg.Reprovider; !old.Interval.IsDefault() || !old.Strategy.IsDefault() {
		s.fail("Reprovider", cause, mend)
	}
	if s.cfg.Provide.Strategy.WithDefault("") == "flat" {
		s.fail("Provide.Strategy", `"flat" is now "all"`, "run `ipfs config Provide.Strategy all`")
	}
	if s.cfg.Experimental.StrategicProviding {
		s.fail("Experimental.StrategicProviding", "was removed from Kubo", "remove it, and set Provide.Enabled to false")
	}
	if s.routingType == "delegated" && s.provides() {
		s.fail("Provide.Enabled", `must be false under the routing type "delegated", which does not support content providing`, "")
	}
}
