package main

import (
	"io"
	"os"

	"github.com/ipfs/boxo/ipns"
)

// holder is a server that should hold a name. Value is empty if it has no record that can be read.
type holder struct {
	Server   int
	Value    string
	Sequence uint64
}

func (q *question) values() error {
	name, err := ipns.NameFromString(q.Arg(0))
	if err != nil {
		return err
	}
	servers, err := q.swarm.Closest(name.RoutingKey())
	if err != nil {
		return err
	}
	values, err := q.swarm.Values(string(name.RoutingKey()))
	holders := make([]holder, min(len(servers), len(values)))
	for i := range holders {
		holders[i].Server = servers[i]
		if record, err := ipns.UnmarshalRecord(values[i]); err == nil {
			if value, err := record.Value(); err == nil {
				holders[i].Value = value.String()
			}
			holders[i].Sequence, _ = record.Sequence()
		}
	}
	return printJSON(holders, err)
}

func (q *question) hold() error {
	name, err := ipns.NameFromString(q.Arg(0))
	if err != nil {
		return err
	}
	servers, err := parseNumbers(q.Args()[1:])
	if err != nil {
		return err
	}
	record, err := io.ReadAll(os.Stdin)
	if err != nil {
		return err
	}
	return q.swarm.SetValue(string(name.RoutingKey()), record, servers...)
}
