package profiles

import (
	"reflect"
	"strings"
	"testing"

	"github.com/ipfs/kubo/config"

	"herald/plugin/internal/settings"
)

func TestKuboHasNoProfileOfTheSameName(t *testing.T) {
	for name := range All {
		if _, taken := config.Profiles[name]; taken {
			t.Errorf("Kubo now has a profile %q", name)
		}
	}
}

// Whichever profile came before, none leaves a config that the daemon refuses.
func TestProfilesCombine(t *testing.T) {
	for first := range All {
		for second := range All {
			var c config.Config
			setOwn(&c, "maxdialspersecond", 5)
			setOwn(&c, "BatchIPNS", false)
			for _, name := range []string{first, second} {
				if err := Kubo()[name].Transform(&c); err != nil {
					t.Fatal(err)
				}
			}
			if s, err := settings.Load(&c); err != nil || s.BatchIPNS {
				t.Errorf("%s, then %s: BatchIPNS is %v, error %v", first, second, s.BatchIPNS, err)
			}
			custom := All[first].Routing != nil || All[second].Routing != nil
			if got := c.Routing.Type.WithDefault("auto"); custom != (got == "custom") {
				t.Errorf("%s, then %s: Routing.Type is %s", first, second, got)
			}
		}
	}
}

func TestMergeKeepsWhatTheProfileDoesNotSet(t *testing.T) {
	mine := object{"Type": "static"}
	merged, err := dhtAndHTTPRouter.Merge(object{"routers": object{
		"mine":  mine,
		"amino": object{"type": "DHT", "parameters": object{"mode": "client", "Concurrency": 3}},
	}})
	if err != nil {
		t.Fatal(err)
	}
	routers := merged["Routers"].(object)
	amino := object{"Type": "dht", "Parameters": object{"Mode": "auto", "PublicIPNetwork": true, "Concurrency": 3}}
	if !reflect.DeepEqual(routers["amino"], amino) || !reflect.DeepEqual(routers["mine"], mine) || merged["routers"] != nil {
		t.Errorf("got %v", merged)
	}
}

func TestMergeRefusesToRetypeARouter(t *testing.T) {
	_, err := dhtAndHTTPRouter.Merge(object{"Routers": object{"ask": object{"Type": "cache"}}})
	if err == nil || !strings.Contains(err.Error(), "Routing.Routers.ask") {
		t.Errorf("got %v", err)
	}
}
