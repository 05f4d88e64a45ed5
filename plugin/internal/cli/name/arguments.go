package name

import (
	"errors"
	"fmt"
	"strings"

	boxoipns "github.com/ipfs/boxo/ipns"
	cmds "github.com/ipfs/go-ipfs-cmds"
)

// readNames returns the distinct names of the arguments or of standard input.
// What is no name goes to failed.
func readNames(req *cmds.Request, failed *failures) (names []boxoipns.Name, err error) {
	if err := req.ParseBodyArgs(); err != nil {
		return nil, err
	}
	seen := map[boxoipns.Name]bool{}
	for _, text := range req.Arguments {
		if text = strings.TrimSpace(strings.TrimPrefix(text, "\ufeff")); text == "" {
			continue
		}
		if name, err := parseName(text); err != nil {
			failed.add(fmt.Sprintf("%.100s", text), err)
		} else if !seen[name] {
			seen[name], names = true, append(names, name)
		}
	}
	if len(names) == 0 && failed.count == 0 {
		return nil, errors.New("no name was given")
	}
	return names, nil
}

// parseName reads a name in any base, bare or as a path or URI.
func parseName(text string) (boxoipns.Name, error) {
	for _, prefix := range []string{"/ipns/", "ipns://"} {
		text = strings.TrimPrefix(text, prefix)
	}
	text, _, _ = strings.Cut(text, "/")
	name, err := boxoipns.NameFromString(text)
	switch {
	case err == nil:
		return name, nil
	case strings.Contains(text, "."):
		return name, errors.New("a DNSLink name has no signed record; follow the key that it points to")
	}
	return name, errors.New("it is not an IPNS name, such as `ipfs key list -l` shows")
}
