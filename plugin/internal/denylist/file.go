package denylist

import (
	"bufio"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/ipfs-shipyard/nopfs"
	"github.com/ipfs/go-cid"
	logging "github.com/ipfs/go-log/v2"
	"github.com/multiformats/go-multihash"
)

var log = logging.Logger("herald")

// codecs are those under which a key is looked up. A key has no codec, but the
// hashed rules of lists such as Bad Bits were made from whole CIDs.
var codecs = []uint64{cid.DagProtobuf, cid.Raw, cid.DagCBOR, cid.DagJSON}

// The kinds of rule, by how they start.
const (
	blockRule  = "/ipfs/"
	nameRule   = "/ipns/"
	hashedRule = "//"
)

// subject is a digest of what a rule names. Lists have up to millions of rules.
type subject [16]byte

func subjectOf(kind string, name []byte) subject {
	sum := sha256.Sum256(append([]byte(kind), name...))
	return subject(sum[:])
}

type rule struct {
	line   uint32
	allows bool
}

// file holds the last rule for each whole block and name of one denylist. Rules
// for paths deny neither, and are passed over, as is the header.
type file struct {
	path string
	// first tells the file from one that takes its place, which the node does not read.
	first   fs.FileInfo
	offset  int64
	lines   uint32
	failing bool

	rules map[subject]rule
	// hashes are the functions of its hashed rules.
	hashes []uint64
}

func newFile(path string) *file { return &file{path: path, rules: map[subject]rule{}} }

// readOn reads the lines that are new, and reports whether there were any.
func (f *file) readOn() bool {
	before := f.lines
	err := f.readLines()
	if err != nil && !f.failing {
		log.Errorf("reading a denylist: %v; what its unread rules block may be announced", err)
	}
	f.failing = err != nil
	return f.lines != before
}

func (f *file) readLines() error {
	info, err := os.Stat(f.path)
	if f.first == nil && err == nil {
		f.first = info
	}
	if err != nil || !os.SameFile(f.first, info) || info.Size() <= f.offset {
		return err
	}
	opened, err := os.Open(f.path)
	if err != nil {
		return err
	}
	defer func() { _ = opened.Close() }()
	for lines := bufio.NewReader(io.NewSectionReader(opened, f.offset, info.Size()-f.offset)); ; {
		line, err := lines.ReadString('\n')
		if errors.Is(err, io.EOF) {
			return nil // a line counts once it has its end
		} else if err != nil {
			return err
		}
		f.offset += int64(len(line))
		f.lines++
		if fields := strings.Fields(line); len(fields) > 0 {
			f.add(fields[0])
		}
	}
}

// add passes over a rule that is malformed, which nopfs logs.
func (f *file) add(text string) {
	r := rule{line: f.lines, allows: strings.ContainsAny(text[:1], "!+-")}
	if r.allows {
		text = text[1:]
	}
	if digest, isHashed := strings.CutPrefix(text, hashedRule); isHashed {
		f.addHashed(digest, r)
		return
	}
	if len(text) < len(blockRule) {
		return
	}
	name, below, _ := strings.Cut(text[len(blockRule):], "/")
	if path, err := nopfs.NewBlockedPath(below); err != nil || !path.Matches("") {
		return
	}
	switch text[:len(blockRule)] {
	case nameRule:
		f.rules[subjectOf(nameRule, []byte(plainName(name)))] = r
	case blockRule, "/ipld/":
		if id, err := cid.Decode(name); err == nil && nopfs.SafeCids[id] == "" {
			f.rules[subjectOf(blockRule, id.Hash())] = r
		}
	}
}

// addHashed takes a SHA-256 digest in hex, or a multihash in base 58.
func (f *file) addHashed(text string, r rule) {
	var hash multihash.Multihash
	if digest, err := hex.DecodeString(text); err == nil && len(digest) == sha256.Size {
		hash, _ = multihash.Encode(digest, multihash.SHA2_256) // it never fails
	} else if hash, err = multihash.FromB58String(text); err != nil {
		return
	}
	decoded, err := multihash.Decode(hash)
	if err != nil || decoded.Code == multihash.IDENTITY {
		return
	}
	if !slices.Contains(f.hashes, decoded.Code) {
		f.hashes = append(f.hashes, decoded.Code)
	}
	f.rules[subjectOf(hashedRule, hash)] = r
}

// plainName writes the name of a key in one way, and leaves a domain as it is.
func plainName(name string) string {
	if id, err := cid.Decode(name); err == nil {
		return id.Hash().B58String()
	}
	return name
}

func (f *file) forKey(key multihash.Multihash) (rule, bool) {
	if r, found := f.rules[subjectOf(blockRule, key)]; found || len(f.hashes) == 0 {
		return r, found
	}
	for _, codec := range codecs {
		if r, found := f.hashed(cid.NewCidV1(codec, key).String()+"/", multihash.SHA2_256); found {
			return r, true
		}
	}
	return f.hashed(key.B58String(), f.hashes...)
}

func (f *file) forName(name string) (rule, bool) {
	if r, found := f.rules[subjectOf(nameRule, []byte(plainName(name)))]; found {
		return r, true
	}
	older, newer := name, nameRule+name
	if id, err := cid.Decode(name); err == nil {
		older, newer = cid.NewCidV1(id.Type(), id.Hash()).String(), id.Hash().B58String()
	}
	if r, found := f.hashed(older+"/", multihash.SHA2_256); found {
		return r, true
	}
	return f.hashed(newer, f.hashes...)
}

func (f *file) hashed(text string, functions ...uint64) (rule, bool) {
	for _, function := range functions {
		if hash, err := multihash.Sum([]byte(text), function, -1); err == nil {
			if r, found := f.rules[subjectOf(hashedRule, hash)]; found {
				return r, true
			}
		}
	}
	return rule{}, false
}
