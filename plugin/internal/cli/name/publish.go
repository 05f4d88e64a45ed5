package name

import (
	"fmt"
	"io"
	"os"

	cmds "github.com/ipfs/go-ipfs-cmds"
	kuboname "github.com/ipfs/kubo/core/commands/name"

	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/ipns"
	"herald/routers"
)

// Supersede makes `name publish` replace a stored record that ends later.
func Supersede(c middleware.Call) error {
	return c.NextWithNames(ipns.Superseding(c.Node.Namesys, c.Node.Repo.Datastore()))
}

// The replies of `name publish`, `name put` and `name resolve`, with a warning.
type (
	warnedEntry struct {
		kuboname.IpnsEntry
		Warning string `json:",omitempty"`
	}
	warnedPath struct {
		kuboname.ResolvedPath
		Warning string `json:",omitempty"`
	}
)

// withoutWarning returns Kubo's own reply, and the warning that came with it.
func withoutWarning(reply any) (any, string) {
	switch reply := reply.(type) {
	case *warnedEntry:
		return &reply.IpnsEntry, reply.Warning
	case *warnedPath:
		return &reply.ResolvedPath, reply.Warning
	}
	return reply, ""
}

// WarnOfRouters adds a warning to the reply if only pubsub did the work.
func WarnOfRouters(c middleware.Call, _ *routers.Tree) error {
	req := *c.Req
	var warning func() error
	req.Context, warning = routers.WatchWarnings(req.Context)
	c.Req, c.Res = &req, warningEmitter{c.Res, warning}
	return c.Next()
}

type warningEmitter struct {
	cmds.ResponseEmitter
	warning func() error
}

func (e warningEmitter) Emit(value any) error {
	if single, last := value.(cmds.Single); last && e.warning() != nil {
		text := "pubsub has the record, but " + e.warning().Error()
		switch reply := single.Value.(type) {
		case *kuboname.IpnsEntry:
			value = cmds.Single{Value: &warnedEntry{*reply, text}}
		case *kuboname.ResolvedPath:
			value = cmds.Single{Value: &warnedPath{*reply, text}}
		}
	}
	return e.ResponseEmitter.Emit(value)
}

// ShowWarnings has the client write a reply's warning to standard error.
func ShowWarnings(command *cmds.Command) {
	if _, resolves := command.Type.(kuboname.ResolvedPath); resolves {
		command.Type = warnedPath{}
	} else {
		command.Type = warnedEntry{}
	}
	stock := command.Encoders[cmds.Text]
	command.Encoders[cmds.Text] = func(req *cmds.Request) func(io.Writer) cmds.Encoder {
		return func(w io.Writer) cmds.Encoder { return plainEncoder{stock(req)(w)} }
	}
	command.PostRun = cmds.PostRunMap{cmds.CLI: writeWarnings}
}

// plainEncoder gives Kubo's encoder the type that it expects.
type plainEncoder struct{ cmds.Encoder }

func (e plainEncoder) Encode(value any) error {
	plain, _ := withoutWarning(value)
	return e.Encoder.Encode(plain)
}

func writeWarnings(res cmds.Response, re cmds.ResponseEmitter) error {
	return eachReply(res, func(reply any) error {
		if _, warning := withoutWarning(reply); warning != "" {
			fmt.Fprintln(os.Stderr, format.Wrap("Warning: "+format.Printable(warning)))
		}
		return re.Emit(reply)
	})
}
