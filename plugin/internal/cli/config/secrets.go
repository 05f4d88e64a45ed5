package config

import (
	"errors"

	cmds "github.com/ipfs/go-ipfs-cmds"
	corecommands "github.com/ipfs/kubo/core/commands"

	"herald/plugin/internal/routingconfig"
)

// WithoutSecrets hides the routers' secrets where Kubo leaves out its private key.
func WithoutSecrets(next cmds.Function) cmds.Function {
	return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		return next(req, discreetEmitter{res}, env)
	}
}

type discreetEmitter struct{ cmds.ResponseEmitter }

func (e discreetEmitter) Emit(reply any) (err error) {
	value := reply
	if single, ok := reply.(cmds.Single); ok {
		value = single.Value
	}
	switch value := value.(type) {
	case *map[string]any:
		err = routingconfig.HideSecrets(*value)
	case *corecommands.ConfigUpdateOutput:
		err = errors.Join(routingconfig.HideSecrets(value.OldCfg), routingconfig.HideSecrets(value.NewCfg))
	}
	if err != nil {
		return err
	}
	return e.ResponseEmitter.Emit(reply)
}
