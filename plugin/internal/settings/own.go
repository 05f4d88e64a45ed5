package settings

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/texttheater/golang-levenshtein/levenshtein"

	"herald/configschema"
)

const (
	// PluginPath is the place of Herald's entry in the config.
	PluginPath = "Plugins.Plugins." + PluginName
	ownPath    = PluginPath + ".Config"
)

// ownSetting is one key under ownPath.
type ownSetting struct {
	name string
	read func(s *Settings, value json.RawMessage) error
}

var ownSettings = []ownSetting{
	{"MaxDialsPerSecond", func(s *Settings, value json.RawMessage) (err error) {
		s.Limits.MaxDialsPerSecond, err = readLimit(value)
		return err
	}},
	{"MaxUploadBytesPerSecond", func(s *Settings, value json.RawMessage) error {
		limit, err := readLimit(value)
		if err != nil {
			return err
		}
		if limit != math.Trunc(limit) || limit > math.MaxInt32 {
			return fmt.Errorf("must be a whole number up to %d, not %s", math.MaxInt32, value)
		}
		s.Limits.MaxUploadBytesPerSecond = int(limit)
		return nil
	}},
	{"BatchIPNS", func(s *Settings, value json.RawMessage) error { return readSwitch(value, &s.BatchIPNS) }},
	{"StockLookups", func(s *Settings, value json.RawMessage) error { return readSwitch(value, &s.StockLookups) }},
	{"WarmPeerMap", func(s *Settings, value json.RawMessage) error { return readSwitch(value, &s.WarmPeerMap) }},
}

func readSwitch(value json.RawMessage, on *bool) error {
	if json.Unmarshal(value, on) != nil {
		return fmt.Errorf("must be true or false, not %.40s", value)
	}
	return nil
}

func readLimit(value json.RawMessage) (float64, error) {
	var limit float64
	if err := json.Unmarshal(value, &limit); err != nil {
		return 0, fmt.Errorf("must be a number, not %.40s", value)
	}
	if limit < 0 {
		return 0, fmt.Errorf("cannot be negative, but is %s (0 means no limit)", value)
	}
	return limit, nil
}

// readOwn applies the plugin's section and returns the names that it sets. As
// in the rest of Kubo's config, case does not matter and null means the default.
func (s *Settings) readOwn(section any) (given []string, problems configschema.Problems) {
	refuse := func(path string, err error) {
		problems = append(problems, configschema.Problem{Severity: configschema.Error, Path: path, Cause: err.Error()})
	}
	var values map[string]json.RawMessage
	if text, err := json.Marshal(section); err != nil || json.Unmarshal(text, &values) != nil {
		refuse(ownPath, errors.New("must be a JSON object (set it with `ipfs config --json`)"))
	}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		i := indexOfOwn(key)
		var problem error
		switch {
		case string(values[key]) == "null":
			// Also for unknown keys: `ipfs config` can set a key but not delete it.
		case i < 0:
			problem = fmt.Errorf("unknown setting; %s", suggest(key))
		case slices.Contains(given, ownSettings[i].name):
			problem = fmt.Errorf("%s is set twice, in different letter case", ownSettings[i].name)
		default:
			given = append(given, ownSettings[i].name)
			problem = ownSettings[i].read(s, values[key])
		}
		if problem != nil {
			refuse(fmt.Sprintf("%s.%.80s", ownPath, key), problem)
		}
	}
	return given, problems
}

func indexOfOwn(key string) int {
	return slices.IndexFunc(ownSettings, func(own ownSetting) bool { return strings.EqualFold(own.name, key) })
}

// MeansJSON tells whether a word that `ipfs config` was given without --json is
// meant as JSON: the key is one of Herald's, and does not take the word as text.
func MeansJSON(key, word string) bool {
	if !strings.HasPrefix(strings.ToLower(key)+".", strings.ToLower(PluginPath)+".") || !json.Valid([]byte(word)) {
		return false
	}
	i := indexOfOwn(key[strings.LastIndex(key, ".")+1:])
	text, _ := json.Marshal(word) // a string always encodes
	return i < 0 || ownSettings[i].read(&Settings{}, text) != nil
}

// suggest names the setting that key is a slip or a shortening of, or else all.
func suggest(key string) string {
	const (
		maxEdits     = 4
		minShortened = 5
	)
	typed := strings.ToLower(key)
	var names []string
	for _, own := range ownSettings {
		name := strings.ToLower(own.name)
		edits := levenshtein.DistanceForStrings([]rune(typed), []rune(name), levenshtein.DefaultOptionsWithSub)
		if edits <= maxEdits || len(typed) >= minShortened && strings.Contains(name, typed) {
			return fmt.Sprintf("did you mean %s?", own.name)
		}
		names = append(names, own.name)
	}
	return "the settings are " + strings.Join(names, ", ")
}
