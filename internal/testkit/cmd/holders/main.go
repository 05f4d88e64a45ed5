// Command holders asks DHT servers of any make whether they hold a provider's
// records. It reads CIDs on standard input, and prints for each the number of
// servers that name the provider.
//
//	holders PROVIDER SERVER_ADDRESS... <cids
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/encoding/protodelim"
)

const timeout = 3 * time.Minute

func main() {
	log.SetFlags(0)
	if err := run(os.Args[1:]); err != nil {
		log.Fatal("holders: ", err)
	}
}

func run(args []string) error {
	if len(args) < 2 {
		return errors.New("give the provider's ID and the servers' addresses")
	}
	provider, err := peer.Decode(args[0])
	if err != nil {
		return err
	}
	keys, err := readCIDs()
	if err != nil {
		return err
	}
	client, err := libp2p.New(libp2p.NoListenAddrs)
	if err != nil {
		return err
	}
	defer client.Close()
	holders := make([]int, len(keys))
	for _, address := range args[1:] {
		if err := ask(client, address, provider, keys, holders); err != nil {
			return fmt.Errorf("%s: %w", address, err)
		}
	}
	for i, key := range keys {
		fmt.Println(key, holders[i])
	}
	return nil
}

func readCIDs() (keys []cid.Cid, err error) {
	lines := bufio.NewScanner(os.Stdin)
	for lines.Scan() {
		key, err := cid.Decode(lines.Text())
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	return keys, lines.Err()
}

// ask adds one to holders for each key that the server holds.
func ask(client host.Host, address string, provider peer.ID, keys []cid.Cid, holders []int) error {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	server, err := peer.AddrInfoFromString(address)
	if err != nil {
		return err
	}
	if err := client.Connect(ctx, *server); err != nil {
		return err
	}
	stream, err := client.NewStream(ctx, server.ID, amino.ProtocolID)
	if err != nil {
		return err
	}
	defer stream.Close()
	_ = stream.SetDeadline(time.Now().Add(timeout))
	replies := bufio.NewReader(stream)
	for i, key := range keys {
		var reply pb.Message
		if _, err := protodelim.MarshalTo(stream, pb.NewMessage(pb.Message_GET_PROVIDERS, key.Hash(), 0)); err != nil {
			return err
		}
		if err := protodelim.UnmarshalFrom(replies, &reply); err != nil {
			return err
		}
		if slices.ContainsFunc(reply.ProviderPeers, func(p *pb.Message_Peer) bool { return peer.ID(p.Id) == provider }) {
			holders[i]++
		}
	}
	return nil
}
