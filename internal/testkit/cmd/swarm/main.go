// Command swarm runs a test swarm and lets shell scripts question it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/libp2p/go-libp2p/core/pnet"
	"github.com/libp2p/go-libp2p/core/protocol"

	"herald/internal/testkit/testswarm"
	"herald/internal/testkit/testswarm/control"
)

const usage = `Usage: swarm COMMAND [FLAGS] [ARGUMENTS]     (swarm COMMAND -h lists the flags)

  serve              run servers on loopback until stopped
  bootstrap          print the addresses of some live servers
  servers            print each server's number, state and address
  wait [CID...]      wait until the CIDs are held in the right places
  placement [CID...] score the CIDs now, as JSON
  report             print traffic counts and the score of all received keys, as JSON
  keys               print the received keys, as raw CIDs
  receipts CID...    print who received the CIDs and when, as JSON
  closest CID        print the numbers of the live servers that should hold it
  findprovs CID      look it up through a new kad-dht client, as JSON
  values NAME        print what the servers that should hold an IPNS name have, as JSON
  hold NAME NUMBER...  make servers hold the IPNS record on standard input, whatever it is
  reset              zero the counts and forget who received what
  kill NUMBER...     stop servers, which stay in the others' tables
  revive NUMBER...   restart killed servers
  add COUNT          start more servers
  stop               end the swarm

With no CID, wait and placement read one a line from standard input.
The file $SWARM_FILE (default: swarm.addr) links these commands to serve.
`

func main() {
	if len(os.Args) < 2 || os.Args[1] == "-h" || os.Args[1] == "--help" {
		fmt.Fprint(os.Stderr, usage)
		os.Exit(2)
	}
	name, args := os.Args[1], os.Args[2:]
	var err error
	if name == "serve" {
		err = serve(args)
	} else {
		err = ask(name, args)
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "swarm %s: %v\n", name, err)
		os.Exit(1)
	}
}

func addressFile() string {
	if path := os.Getenv("SWARM_FILE"); path != "" {
		return path
	}
	return "swarm.addr"
}

func serve(args []string) error {
	var config testswarm.Config
	flags := flag.NewFlagSet("serve", flag.ExitOnError)
	flags.IntVar(&config.Servers, "servers", 30, "number of servers")
	flags.StringVar(&config.UserAgent, "agent", testswarm.DefaultUserAgent, "user agent")
	flags.IntVar(&config.Replication, "replication", 20, "bucket size, and holders that a key should have")
	flags.Uint64Var(&config.Seed, "seed", 0, "decides identities and routing tables")
	flags.StringVar(&config.Prefix, "id-prefix", "", "`bits` that all IDs start with in the keyspace")
	flags.DurationVar(&config.RoundTrip, "round-trip", 0, "median round trip to a server")
	flags.Float64Var(&config.RoundTripSigma, "round-trip-sigma", 0.5, "spread of the round trips, which are log-normal")
	flags.BoolVar(&config.DiscardRecords, "discard", false, "count provider records without storing them")
	flags.Func("protocol", "wan (default), lan, or a full protocol ID such as /acme/kad/1.0.0", func(value string) error {
		switch {
		case value == "wan":
			config.Protocol = testswarm.WAN
		case value == "lan":
			config.Protocol = testswarm.LAN
		case value != "" && value[0] == '/':
			config.Protocol = protocol.ID(value)
		default:
			return errors.New("use wan, lan or an ID that starts with /")
		}
		return nil
	})
	flags.Func("swarm-key", "swarm.key `file` of a private network", func(path string) error {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		config.PSK, err = pnet.DecodeV1PSK(file)
		return err
	})
	if err := flags.Parse(args); err != nil {
		return err
	}
	if flags.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q", flags.Arg(0))
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	swarm, err := testswarm.Start(config)
	if err != nil {
		return err
	}
	return errors.Join(control.Serve(ctx, swarm, addressFile()), swarm.Close())
}
