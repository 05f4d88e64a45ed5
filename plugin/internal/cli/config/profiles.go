package config

import (
	"encoding/json"

	cmds "github.com/ipfs/go-ipfs-cmds"
	corecommands "github.com/ipfs/kubo/core/commands"

	"herald/plugin/internal/kubocompat"
	"herald/plugin/internal/profiles"
)

// DeclareProfiles adds the recipes' profiles to Kubo's.
func DeclareProfiles(command *cmds.Command) { kubocompat.AddProfiles(command, profiles.Kubo()) }

// ApplyProfileRouters writes a profile's routers, after Kubo has made its backup
// and written the rest, and shows them in the difference.
var ApplyProfileRouters = withRepo(func(c repoCall) error {
	routing := profiles.All[c.req.Arguments[0]].Routing
	if routing == nil {
		return c.runNext()
	}
	stored, _ := c.repo.GetConfigKey("Routing") // absent from some configs
	before, _ := stored.(map[string]any)
	after, err := routing.Merge(before)
	if err != nil {
		return err
	}
	c.res = profileEmitter{c.res, func(reply *corecommands.ConfigUpdateOutput) error {
		reply.OldCfg["Routing"] = before
		if reply.NewCfg["Routing"], err = asDecoded(after); err != nil {
			return err
		}
		if dryRun, _ := c.req.Options["dry-run"].(bool); dryRun {
			return nil
		}
		return c.repo.SetConfigKey("Routing", after)
	}}
	return c.runNext()
})

// asDecoded gives a value the types that Kubo's comparison of configs knows.
func asDecoded(section map[string]any) (decoded map[string]any, err error) {
	text, err := json.Marshal(section)
	if err != nil {
		return nil, err
	}
	err = json.Unmarshal(text, &decoded)
	return decoded, err
}

type profileEmitter struct {
	cmds.ResponseEmitter
	finish func(*corecommands.ConfigUpdateOutput) error
}

func (e profileEmitter) Emit(reply any) error {
	single, _ := reply.(cmds.Single)
	if update, ok := single.Value.(*corecommands.ConfigUpdateOutput); ok {
		if err := e.finish(update); err != nil {
			return err
		}
	}
	return e.ResponseEmitter.Emit(reply)
}
