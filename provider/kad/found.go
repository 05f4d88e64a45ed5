package kad

import (
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/kad/internal/sender"
	"herald/provider/kad/internal/wire"
)

// maxProvidersRead bounds what one reply can make a look-up hold.
const maxProvidersRead = 1000

// questions are the messages by which a look-up asks. Each reply names closer peers.
var questions = map[sender.Want]pb.Message_MessageType{
	sender.WantMap:       pb.Message_FIND_NODE,
	sender.WantPeers:     pb.Message_FIND_NODE,
	sender.WantProviders: pb.Message_GET_PROVIDERS,
	sender.WantValue:     pb.Message_GET_VALUE,
}

// addFindings gives a reply what a look-up asked for. A value that is not the
// key's is caught by the validator.
func addFindings(reply *sender.Reply, want sender.Want, message wire.Reply) {
	if want != sender.WantMap {
		reply.Named, reply.Providers, reply.Value = peerInfos(message.Closer), peerInfos(message.Providers), message.Value
	}
}

func peerInfos(peers []*pb.Message_Peer) (infos []peer.AddrInfo) {
	for _, p := range peers {
		if id, err := peer.IDFromBytes(p.GetId()); err == nil && len(id) <= maxIDBytes {
			infos = append(infos, peer.AddrInfo{ID: id, Addrs: parseAddrs(p.GetAddrs())})
		}
	}
	return infos
}
