package migrations

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/ipfs/kubo/config"

	"herald/internal/jsondoc"
)

// migrateProvide moves the keys on which Kubo refuses to start. Its own repo
// migration did so once, but scripts go on setting them.
func (c *ConfigRewrite) migrateProvide() {
	c.move("Provider.Enabled", "Provide.Enabled")
	c.move("Provider.Strategy", "")
	c.moveWorkerCount()
	c.move("Reprovider.Strategy", "Provide.Strategy")
	if c.move("Reprovider.Interval", "Provide.DHT.Interval") && c.at("Provide.Enabled").Is(jsondoc.Null) {
		if interval, err := time.ParseDuration(c.at("Provide.DHT.Interval").Text); err == nil && interval == 0 {
			c.replace("an interval of 0 used to switch providing off", "Provide", c.doc.Section("Provide"), "Enabled", jsondoc.NewBool(false))
		}
	}
	if c.at("Provide.Strategy").Str() == "flat" {
		c.replace(`"flat" is now "all"`, "Provide", c.doc.Section("Provide"), "Strategy", jsondoc.NewString("all"))
	}
}

func (c *ConfigRewrite) at(path string) *jsondoc.Value { return c.doc.Get(strings.Split(path, ".")...) }

// move tells whether the old key's value is now in force. With no target it only removes.
func (c *ConfigRewrite) move(from, to string) bool {
	value := c.at(from)
	switch {
	case value == nil:
	case to == "":
		c.drop(from, from+" never had an effect")
	case isBlank(value):
		c.drop(from, from+" is now "+to)
	case !c.at(to).Is(jsondoc.Null):
		c.drop(from, to+" has replaced it, and is set already")
	case c.put(to, value):
		c.note(from+" is now "+to, from, value, to, value)
		c.remove(from)
		return true
	}
	return false
}

// moveWorkerCount minds that the sweep, unlike the old provider, has a least number of workers.
func (c *ConfigRewrite) moveWorkerCount() {
	const from, to = "Provider.WorkerCount", "Provide.DHT.MaxWorkers"
	if c.number(from, 1) == 0 {
		c.drop(from, "0 meant no limit, which "+to+" does not offer; its default applies")
		return
	}
	if !c.move(from, to) || c.at("Provide.DHT.SweepEnabled").Equal(jsondoc.NewBool(false)) {
		return
	}
	least := c.number("Provide.DHT.DedicatedPeriodicWorkers", config.DefaultProvideDHTDedicatedPeriodicWorkers) +
		c.number("Provide.DHT.DedicatedBurstWorkers", config.DefaultProvideDHTDedicatedBurstWorkers)
	if c.number(to, least) < least {
		c.replace(fmt.Sprintf("the sweep dedicates %d workers", least), "Provide.DHT", c.at("Provide.DHT"), "MaxWorkers",
			&jsondoc.Value{Kind: jsondoc.Number, Text: strconv.Itoa(least)})
	}
}

func (c *ConfigRewrite) number(path string, fallback int) int {
	if v := c.at(path); v.Is(jsondoc.Number) {
		if number, err := strconv.Atoi(v.Text); err == nil {
			return number
		}
	}
	return fallback
}

// put changes nothing, and says so, if something other than an object is in the way.
func (c *ConfigRewrite) put(path string, value *jsondoc.Value) bool {
	keys, parent := strings.Split(path, "."), c.doc
	for _, key := range keys[:len(keys)-1] {
		if next := parent.Get(key); !next.Is(jsondoc.Null) && !next.Is(jsondoc.Object) {
			return false
		}
		parent = parent.Section(key)
	}
	parent.Set(keys[len(keys)-1], value)
	return true
}

func (c *ConfigRewrite) drop(path, reason string) {
	c.note(reason, path, c.at(path), "", nil)
	c.remove(path)
}

// remove also removes a section that it leaves empty.
func (c *ConfigRewrite) remove(path string) {
	name, key, _ := strings.Cut(path, ".")
	section := c.doc.Section(name)
	if section.Delete(key); len(section.Members) == 0 {
		c.doc.Delete(name)
	}
}
