package ipns

import (
	"bytes"
	"errors"
	"sync"
	"time"

	"github.com/ipfs/boxo/ipns"
	ipnspb "github.com/ipfs/boxo/ipns/pb"
	"github.com/ipfs/boxo/path"
	"google.golang.org/protobuf/proto"
)

// entry is what a record says.
type entry struct {
	value    path.Path
	sequence uint64
	ends     time.Time
	ttl      time.Duration
	// v1 tells that the record can be read by old nodes too.
	v1 bool
}

// readEntry does not check the signature.
func readEntry(data []byte) (e entry, err error) {
	record, err := ipns.UnmarshalRecord(data)
	if err != nil {
		return entry{}, err
	}
	var fields ipnspb.IpnsRecord
	var noValue, noSequence, noEnd error
	e.value, noValue = record.Value()
	e.sequence, noSequence = record.Sequence()
	e.ends, noEnd = record.Validity()
	if e.ttl, err = record.TTL(); err != nil {
		e.ttl = ipns.DefaultRecordTTL
	}
	err = errors.Join(noValue, noSequence, noEnd, proto.Unmarshal(data, &fields))
	e.v1 = len(fields.GetSignatureV1()) > 0
	return e, err
}

// valid tells whether a record is signed by the name's key, unexpired and readable.
func valid(name ipns.Name, data []byte) bool {
	record, err := ipns.UnmarshalRecord(data)
	if err != nil || ipns.ValidateWithName(record, name) != nil {
		return false
	}
	_, err = readEntry(data)
	return err == nil
}

// beats tells whether a record wins over another by the rules of IPNS.
func beats(record, other []byte) bool {
	chosen, err := ipns.Validator{}.Select("", [][]byte{other, record})
	return err == nil && chosen == 1
}

// findings keeps the newest valid record that a look-up has seen of each name.
type findings struct {
	names []ipns.Name
	// complete is closed once each name has a record.
	complete chan struct{}

	mu      sync.Mutex
	newest  [][]byte
	missing int
}

func newFindings(names []ipns.Name) *findings {
	return &findings{names: names, complete: make(chan struct{}), newest: make([][]byte, len(names)), missing: len(names)}
}

// consider checks a signature only if the record would win, as most are repeats.
func (f *findings) consider(i int, data []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	known := f.newest[i]
	if known != nil && (bytes.Equal(known, data) || !beats(data, known)) || !valid(f.names[i], data) {
		return
	}
	if f.newest[i] = data; known == nil {
		if f.missing--; f.missing == 0 {
			close(f.complete)
		}
	}
}

func (f *findings) of(i int) []byte {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.newest[i]
}
