package routing

import (
	"io"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
)

// ListProvidersOnce keeps `routing findprovs` from writing a peer ID again when
// the provider comes with a new address, which only --verbose would show.
func ListProvidersOnce(command *cmds.Command) {
	stock := command.Encoders[cmds.Text]
	command.Encoders[cmds.Text] = func(req *cmds.Request) func(io.Writer) cmds.Encoder {
		if verbose, _ := req.Options["verbose"].(bool); verbose {
			return stock(req)
		}
		return func(w io.Writer) cmds.Encoder { return distinctProviders{stock(req)(w), map[peer.ID]bool{}} }
	}
}

type distinctProviders struct {
	cmds.Encoder
	listed map[peer.ID]bool
}

func (e distinctProviders) Encode(value any) error {
	if event, ok := value.(*routing.QueryEvent); ok && event.Type == routing.Provider && len(event.Responses) == 1 {
		if e.listed[event.Responses[0].ID] {
			return nil
		}
		e.listed[event.Responses[0].ID] = true
	}
	return e.Encoder.Encode(value)
}
