package cidlist

import (
	"errors"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"github.com/ipfs/go-cid"
)

// invisible is what editors add: byte order marks, the zero bytes of UTF-16, as
// PowerShell writes it, and marks of zero width.
var invisible = strings.NewReplacer("\xff\xfe", "", "\xfe\xff", "", "\x00", "", "\x1a", "", "\ufeff", "", "\u200b", "", "\u200e", "", "\u200f", "")

func plain(text string) string { return invisible.Replace(text) }

// verbs start the lines of `ipfs add`, `pin add` and `pin rm`. A name may follow the CID.
var verbs = []string{"added", "pinned", "unpinned"}

const quotes = "\"'`“”‘’<>[]"

func isSeparator(r rune) bool {
	return unicode.IsSpace(r) || r == ',' || r == ';' || r == '|' || strings.ContainsRune(quotes, r)
}

// entries returns the parts of a line that are meant as CIDs: the first, and those
// next to it that look like one. What follows them is a type, a size or a name.
func entries(line string) []string {
	line = strings.TrimSpace(line)
	fields := strings.FieldsFunc(line, isSeparator)
	switch {
	case len(fields) == 0 || line[0] == '#' || strings.EqualFold(fields[0], "cid"):
		return nil
	case len(fields) > 1 && slices.Contains(verbs, fields[0]):
		return fields[1:2]
	}
	count := 1
	for count < len(fields) && looksLikeCID(fields[count]) {
		count++
	}
	// The names in a path may hold spaces and commas.
	if _, below, _ := parse(fields[0]); below != "" && count == 1 {
		return []string{strings.Trim(line, quotes+",")}
	}
	return fields[:count]
}

// looksLikeCID also holds for one that was cut short, so that it is reported.
func looksLikeCID(field string) bool {
	const shortest = 20
	if _, _, err := parse(field); err == nil || errors.Is(err, errMutable) {
		return true
	}
	return len(field) > shortest && !strings.Contains(field, ".") && (strings.HasPrefix(field, "Qm") || strings.HasPrefix(field, "ba")) ||
		strings.Contains(field, "/ipfs/")
}

var (
	errMutable = errors.New("an IPNS name has no fixed CID; see 'ipfs resolve'")
	errNoCID   = errors.New("it is not a CID, an /ipfs/ path or a gateway URL")
	errPartial = errors.New("it is cut short or mistyped")
)

// parse returns the CID that an entry starts from, and the path below it.
func parse(entry string) (root cid.Cid, below string, err error) {
	if root, err = cid.Decode(entry); err == nil {
		return root, "", nil
	}
	if isURL(entry) {
		if entry, err = pathOfURL(entry); err != nil {
			return cid.Undef, "", err
		}
	}
	first, below, _ := strings.Cut(strings.Trim(entry, "/"), "/")
	switch first {
	case "ipns":
		return cid.Undef, "", errMutable
	case "ipfs", "ipld":
		first, below, _ = strings.Cut(below, "/")
	}
	switch root, err = cid.Decode(first); {
	case err == nil:
		return root, below, nil
	case strings.HasPrefix(first, "Qm") || strings.HasPrefix(first, "ba"):
		return cid.Undef, "", errPartial
	}
	return cid.Undef, "", errNoCID
}

func isURL(entry string) bool {
	host, _, _ := strings.Cut(entry, "/")
	return strings.Contains(host, ".") || strings.Contains(entry, ":") && entry[0] != '/'
}

// pathOfURL takes ipfs://CID, and a gateway's URL with the CID in its path or host.
func pathOfURL(text string) (string, error) {
	if scheme, rest, _ := strings.Cut(text, ":"); strings.EqualFold(scheme, "ipfs") || strings.EqualFold(scheme, "ipns") {
		text = "http://host/" + strings.ToLower(scheme) + "/" + strings.TrimLeft(rest, "/")
	} else if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	parsed, err := url.Parse(text)
	if err != nil {
		return "", errNoCID
	}
	if labels := strings.Split(parsed.Hostname(), "."); len(labels) > 2 && (labels[1] == "ipfs" || labels[1] == "ipns") {
		// The host may also be a gateway's own, such as gateway.ipfs.example.
		if _, err := cid.Decode(labels[0]); err == nil || !strings.HasPrefix(parsed.Path, "/ipfs/") {
			return "/" + labels[1] + "/" + labels[0] + parsed.Path, nil
		}
	}
	return parsed.Path, nil
}
