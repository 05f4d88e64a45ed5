package delegated

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
)

const (
	// maxReplyBytes holds some 40,000 ordinary records.
	maxReplyBytes = 16 << 20
	// maxAddrs is several times what a node with every transport has.
	maxAddrs = 128
)

var errTooLong = fmt.Errorf("the reply is longer than %d MiB", maxReplyBytes>>20)

// recordReader takes the peers from a reply, passing over what it cannot use.
type recordReader struct {
	// protocols filters again, for servers that do not. Empty accepts all.
	protocols []string
	// found returns whether it wants more.
	found     func(peer.AddrInfo) bool
	good, bad int
}

// read fails if the reply breaks off, or holds nothing but damage.
func (r *recordReader) read(body io.Reader, streamed bool) (err error) {
	limited := &io.LimitedReader{R: body, N: maxReplyBytes + 1}
	if streamed {
		err = r.readStream(limited)
	} else {
		err = r.readDocument(limited)
	}
	switch {
	case limited.N == 0:
		return errTooLong
	case err != nil:
		return fmt.Errorf("reading the reply: %w", err)
	case r.bad > 0 && r.good == 0:
		return fmt.Errorf("none of the reply's %d records is valid", r.bad)
	}
	return nil
}

// readStream reads one JSON value after another, with or without line breaks
// between them. After damage it goes on at the next line.
func (r *recordReader) readStream(body io.Reader) error {
	source := &watchedReader{reader: bufio.NewReader(body)}
	var rest io.Reader = source
	for damaged := int64(0); damaged <= maxReplyBytes/4; {
		decoder := json.NewDecoder(rest)
		err := r.decodeAll(decoder)
		if err == nil || source.failure != nil {
			return source.failure
		}
		r.bad++
		// What is read again is bounded, or damage could take quadratic time.
		unread, _ := io.ReadAll(decoder.Buffered()) // it is in memory
		damaged += int64(len(unread))
		rest = io.MultiReader(bytes.NewReader(unread), rest)
		skipLine(rest)
	}
	return errors.New("it is too damaged")
}

// decodeAll returns nil at the end of the reply, or when no more is wanted.
func (r *recordReader) decodeAll(decoder *json.Decoder) error {
	for {
		var record json.RawMessage
		if err := decoder.Decode(&record); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil || !r.take(record) {
			return err
		}
	}
}

// skipLine reads up to the end of the first line that is not blank.
func skipLine(reader io.Reader) {
	var next [1]byte
	for blank := true; blank || next[0] != '\n'; blank = blank && next[0] <= ' ' {
		if _, err := io.ReadFull(reader, next[:]); err != nil {
			return
		}
	}
}

// watchedReader tells a reply that broke off from one whose last record is cut short.
type watchedReader struct {
	reader  io.Reader
	failure error
}

func (w *watchedReader) Read(buffer []byte) (int, error) {
	n, err := w.reader.Read(buffer)
	if err != nil && !errors.Is(err, io.EOF) {
		w.failure = err
	}
	return n, err
}

// readDocument reads {"Providers": [...]} or {"Peers": [...]} a record at a time.
func (r *recordReader) readDocument(body io.Reader) error {
	decoder := json.NewDecoder(body)
	if open, err := decoder.Token(); err != nil || open != json.Delim('{') {
		return errors.New("it is not a JSON object")
	}
	for decoder.More() {
		token, err := decoder.Token()
		if err != nil {
			return err
		}
		if key, _ := token.(string); strings.EqualFold(key, "Providers") || strings.EqualFold(key, "Peers") {
			return r.readList(decoder)
		}
		if err := decoder.Decode(new(json.RawMessage)); err != nil {
			return err
		}
	}
	_, err := decoder.Token()
	return err
}

func (r *recordReader) readList(decoder *json.Decoder) error {
	open, err := decoder.Token()
	if err != nil || open == nil {
		return err
	}
	if open != json.Delim('[') {
		return errors.New("its records are not in a list")
	}
	for decoder.More() {
		var record json.RawMessage
		if err := decoder.Decode(&record); err != nil || !r.take(record) {
			return err
		}
	}
	_, err = decoder.Token()
	return err
}

// take returns whether to read on.
func (r *recordReader) take(text []byte) bool {
	var record struct {
		Schema, ID string
		Addrs      []string
		Protocols  []string
		Protocol   string // of the older "bitswap" schema
	}
	// A field of the wrong type is left empty, and the others are still read.
	err := json.Unmarshal(text, &record)
	if _, wrongType := errors.AsType[*json.UnmarshalTypeError](err); err != nil && !wrongType {
		r.bad++
		return true
	}
	if record.Schema != "peer" && record.Schema != "bitswap" && record.Schema != "" {
		return true // the specification has clients skip schemas that they do not know
	}
	id, err := peer.Decode(record.ID)
	if err != nil {
		r.bad++
		return true
	}
	r.good++
	if record.Protocol != "" {
		record.Protocols = append(record.Protocols, record.Protocol)
	}
	if !r.wanted(record.Protocols) {
		return true
	}
	info := peer.AddrInfo{ID: id}
	for _, text := range record.Addrs {
		if addr, err := multiaddr.NewMultiaddr(text); err == nil && len(info.Addrs) < maxAddrs {
			info.Addrs = append(info.Addrs, addr)
		}
	}
	return r.found(info)
}

func (r *recordReader) wanted(protocols []string) bool {
	if len(protocols) == 0 {
		protocols = []string{"unknown"}
	}
	return len(r.protocols) == 0 || slices.ContainsFunc(protocols, func(offered string) bool {
		return slices.ContainsFunc(r.protocols, func(wanted string) bool { return strings.EqualFold(offered, wanted) })
	})
}
