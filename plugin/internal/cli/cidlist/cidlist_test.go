package cidlist

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ipfs/boxo/files"
	"github.com/ipfs/go-cid"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"herald/plugin/internal/cli/middleware"
)

const (
	v0 = "QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn"
	v1 = "bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku"
)

// piped reads a text as Kubo hands over standard input.
func piped(t *testing.T, text string) (List, error) {
	command := &cmds.Command{Arguments: []cmds.Argument{cmds.StringArg("cid", true, true, "").EnableStdin()}}
	req := &cmds.Request{Context: t.Context(), Command: command, Files: files.NewMapDirectory(map[string]files.Node{"": files.NewBytesFile([]byte(text))})}
	require.NoError(t, command.CheckArguments(req))
	return Read(middleware.Call{Req: req})
}

func TestPastedForms(t *testing.T) {
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(v0 + "\r\n" + v1 + "\r\n")
	require.NoError(t, err)
	texts := []string{utf16, v0 + "\n" + strings.ToUpper(v1)}
	for _, form := range []string{
		"%s\n%s", "\n%s\n\n  \n%s\n\n", "\ufeff%s\r\n%s\r\n", "%s\r%s\r", " %s \n\t%s\u00a0\n", "# mine\n%s\n%s # too",
		"%s recursive my name\n%s indirect\n", "%s indirect through " + v1 + "\n%s direct", "added %s " + v1 + "\npinned %s recursively",
		"%s 12 dir/\n%s - file.txt", "%s %s", "%s,%s", `["%s", "%s"]`, "cid;name\n%s;a\n\"%s\";b",
		"/ipfs/%s\n/ipfs/%s/", "ipfs://%s\nipfs:%s", "https://gateway.ipfs.example/ipfs/%s?filename=a.txt#top\nhttp://%s.ipfs.localhost:8080/",
		"gateway.example/ipfs/%s\n<https://%s.ipfs.gateway.example>", "127.0.0.1:8080/ipfs/%s ipfs/%s",
	} {
		texts = append(texts, fmt.Sprintf(form, v0, v1))
	}
	for _, text := range texts {
		list, err := piped(t, text)
		require.NoError(t, err, "%q", text)
		require.Equal(t, List{CIDs: []cid.Cid{cid.MustParse(v0), cid.MustParse(v1)}}, list, "%q", text)
	}
}

func TestAPathKeepsItsNames(t *testing.T) {
	for _, line := range []string{"/ipfs/" + v0 + "/my dir/a,b", `"` + v0 + `/my dir/a,b"`, "https://gateway.example/ipfs/" + v0 + "/my%20dir/a,b?download=true"} {
		found := entries(line)
		require.Len(t, found, 1, line)
		root, below, err := parse(found[0])
		require.NoError(t, err)
		require.Equal(t, []string{v0, "my dir/a,b"}, []string{root.String(), below})
	}
}

func TestBadEntriesAreNamedAndTheOthersRead(t *testing.T) {
	list, err := piped(t, "\n"+v0[:40]+"\r\n"+v0+" "+v1[:50]+"\n/ipns/example.com\nhttps://example.com/\n"+v1)
	require.NoError(t, err)
	require.Len(t, list.CIDs, 2)
	require.Equal(t, []string{
		fmt.Sprintf("line 2: invalid CID %q: %s", v0[:40], errPartial),
		fmt.Sprintf("line 3: invalid CID %q: %s", v1[:50], errPartial),
		`line 4: invalid CID "/ipns/example.com": ` + errMutable.Error(),
		`line 5: invalid CID "https://example.com/": ` + errNoCID.Error(),
	}, strings.Split(list.Bad.Error(), "\n"))

	_, err = piped(t, strings.Repeat("junk\n", 1000))
	require.ErrorContains(t, err, "and 990 more")
	_, err = piped(t, "\n\n")
	require.ErrorContains(t, err, "no CID")
}
