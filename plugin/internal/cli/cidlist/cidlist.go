// Package cidlist reads CIDs as people type and paste them: as paths and gateway
// URLs, in the output of other commands, and in files that an editor has saved.
package cidlist

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/ipfs/boxo/files"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	cmds "github.com/ipfs/go-ipfs-cmds"

	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/cli/middleware"
)

// Stdin is the argument that stands for standard input.
const Stdin = "-"

const (
	// maxNamed bounds the bad entries that an error names.
	maxNamed = 10
	// maxLine bounds a line, which may be a whole list with commas between its CIDs.
	maxLine = 64 << 20
)

// List is what a command was given.
type List struct {
	CIDs []cid.Cid
	// Bad names the entries that are no CID. The others are in CIDs all the same.
	Bad error
}

// Read returns the CIDs in a request's arguments and input. It fails if there is none.
func Read(c middleware.Call) (list List, err error) {
	list.Bad, err = Each(c, func(id cid.Cid) error {
		list.CIDs = append(list.CIDs, id)
		return nil
	})
	return list, err
}

// Path returns the only entry of a text as a path, which may be an /ipns/ one. It
// resolves nothing.
func Path(text string) (path.Path, error) {
	found := entries(plain(text))
	if len(found) != 1 {
		return nil, fmt.Errorf("expected one CID or path, got %d", len(found))
	}
	entry := found[0]
	root, below, err := parse(entry)
	switch {
	case err == nil:
		return path.NewPath(strings.TrimSuffix("/ipfs/"+root.String()+"/"+below, "/"))
	case !errors.Is(err, errMutable):
		return nil, fmt.Errorf("%.200q: %w", entry, err)
	}
	if isURL(entry) {
		entry, _ = pathOfURL(entry) // parse has read it
	}
	if name := "/" + strings.Trim(entry, "/"); name != "/ipns" {
		return path.NewPath(name)
	}
	return nil, errors.New("/ipns/ must be followed by a name")
}

// Each is Read for input that is still arriving.
func Each(c middleware.Call, visit func(cid.Cid) error) (bad, err error) {
	r := reading{Call: c, visit: visit}
	arguments, input, err := sources(c.Req)
	for _, argument := range arguments {
		if err == nil {
			err = r.read(strings.NewReader(argument), false)
		}
	}
	if input != nil && err == nil {
		err = r.read(input, true)
	}
	if r.badCount > maxNamed {
		r.bad = append(r.bad, fmt.Errorf("and %d more", r.badCount-maxNamed))
	}
	switch bad = errors.Join(r.bad...); {
	case err != nil || r.found:
		return bad, err
	case bad != nil:
		return nil, bad
	}
	return nil, errors.New("the input holds no CID")
}

// sources tells a request's arguments from its standard input.
func sources(req *cmds.Request) (arguments []string, input io.Reader, err error) {
	arguments = slices.DeleteFunc(slices.Clone(req.Arguments), func(argument string) bool { return argument == Stdin })
	if body := req.BodyArgs(); body != nil {
		if len(arguments) != 1 {
			return arguments, body, nil
		}
		// Kubo has moved the first line into the arguments.
		return nil, io.MultiReader(strings.NewReader(arguments[0]+"\n"), body), nil
	}
	if req.Files == nil {
		return arguments, nil, nil
	}
	entries := req.Files.Entries()
	if !entries.Next() {
		return arguments, nil, entries.Err()
	}
	if file := files.ToFile(entries.Node()); file != nil {
		return arguments, file, nil
	}
	return nil, nil, errors.New("the input is not a file")
}

type reading struct {
	middleware.Call
	visit    func(cid.Cid) error
	found    bool
	bad      []error
	badCount int
}

func (r *reading) read(input io.Reader, numbered bool) error {
	lines := bufio.NewScanner(input)
	lines.Buffer(nil, maxLine)
	for number := 0; lines.Scan(); {
		// A lone CR ends a line too.
		for line := range strings.SplitSeq(strings.TrimSuffix(plain(lines.Text()), "\r"), "\r") {
			number++
			for _, entry := range entries(line) {
				id, err := r.resolve(entry)
				if err != nil {
					r.refuse(entry, err, numbered, number)
					continue
				}
				r.found = true
				if err := r.visit(id); err != nil {
					return err
				}
			}
		}
	}
	return errors.Join(lines.Err(), r.Req.Context.Err())
}

func (r *reading) refuse(entry string, cause error, numbered bool, line int) {
	if r.badCount++; r.badCount > maxNamed {
		return
	}
	err := fmt.Errorf("invalid CID %.120q: %s", entry, format.Printable(cause.Error()))
	if numbered {
		err = fmt.Errorf("line %d: %w", line, err)
	}
	r.bad = append(r.bad, err)
}

// resolve follows a path through the blocks that the node holds. It fetches nothing.
func (r *reading) resolve(entry string) (cid.Cid, error) {
	root, below, err := parse(entry)
	if err != nil || below == "" {
		return root, err
	}
	if err := middleware.Require(r.Req, r.Env, "resolve"); err != nil {
		return cid.Undef, err
	}
	whole, err := path.NewPath("/ipfs/" + root.String() + "/" + below)
	if err != nil {
		return cid.Undef, err
	}
	immutable, err := path.NewImmutablePath(whole)
	if err != nil {
		return cid.Undef, err
	}
	id, _, err := r.Node.OfflineUnixFSPathResolver.ResolveToLastNode(r.Req.Context, immutable)
	if err != nil {
		return cid.Undef, fmt.Errorf("the path cannot be followed on this node: %w", err)
	}
	return id, nil
}
