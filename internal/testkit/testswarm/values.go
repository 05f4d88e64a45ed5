package testswarm

import (
	"context"

	"github.com/libp2p/go-libp2p-kad-dht/records"
	record "github.com/libp2p/go-libp2p-record"
)

// Values returns what each of the live servers that should hold a value record
// has under its key, closest first. It is empty where a server has nothing.
func (s *Swarm) Values(ctx context.Context, key string) ([][]byte, error) {
	var values [][]byte
	for _, number := range s.Closest([]byte(key)) {
		stored, err := s.valueStore(number).Get(ctx, key)
		if err != nil {
			return nil, err
		}
		values = append(values, stored.GetValue())
	}
	return values, nil
}

// SetValue makes servers hold a value record, even an invalid one or one that
// is older than what they have.
func (s *Swarm) SetValue(ctx context.Context, key string, value []byte, numbers ...int) error {
	s.mu.Lock()
	err := s.checkNumbers(numbers)
	s.mu.Unlock()
	for _, number := range numbers {
		if err == nil {
			err = s.valueStore(number).Put(ctx, key, record.MakePutRecord(key, value))
		}
	}
	return err
}

// SetProvider makes the live servers that should hold a key list a server as its provider.
func (s *Swarm) SetProvider(ctx context.Context, key []byte, provider int) error {
	s.mu.Lock()
	err := s.checkNumbers([]int{provider})
	s.mu.Unlock()
	for _, number := range s.Closest(key) {
		if server := s.DHT(number); err == nil && server != nil {
			err = server.ProviderStore().AddProvider(ctx, key, s.Servers()[provider].Info)
		}
	}
	return err
}

func (s *Swarm) valueStore(number int) *records.ValueStore {
	s.mu.Lock()
	defer s.mu.Unlock()
	return records.NewValueStore(s.servers[number].store, anyValue{}, 0)
}

// anyValue takes every record, and prefers the one that is being stored.
type anyValue struct{}

func (anyValue) Validate(string, []byte) error        { return nil }
func (anyValue) Select(string, [][]byte) (int, error) { return 0, nil }
