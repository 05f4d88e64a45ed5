package provide

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/cheggaaa/pb/v3"
	"github.com/dustin/go-humanize"
	"github.com/ipfs/boxo/files"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"herald/plugin/internal/cli/cidlist"
	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/kubocompat"
)

const (
	// replyGrace is how long after its timeout the daemon may take to say why.
	replyGrace = 5 * time.Second

	waitBar = `{{counters . }} CIDs {{bar . }} {{percent . }} {{rtime . "ETA %s" "%s" "ETA ?"}}`
)

func wantsText(req *cmds.Request) bool { return cmds.GetEncoding(req, cmds.Text) == cmds.Text }

// prepareWait runs on the client.
func prepareWait(req *cmds.Request, _ cmds.Environment) error {
	if quiet, _ := req.Options[quietOption].(bool); !quiet && wantsText(req) {
		req.Options[progressOption] = cmdenv.ShouldShowProgress(req, progressOption)
	}
	if slices.Contains(req.Arguments, cidlist.Stdin) {
		req.Files = files.NewMapDirectory(map[string]files.Node{"stdin": files.NewReaderFile(os.Stdin)})
	}
	given, _ := req.Options[cmds.TimeoutOpt].(string)
	if timeout, err := time.ParseDuration(given); err == nil {
		req.Context = kubocompat.OutlastDeadline(req.Context, max(timeout, timeout+replyGrace))
	}
	return nil
}

// showWait draws progress and warnings on stderr, and passes on the result.
func showWait(res cmds.Response, re cmds.ResponseEmitter) error {
	if len(res.Request().Arguments) == 0 {
		// At the end, the command before it in a pipeline has had time to write.
		defer warnOfUnreadInput()
	}
	if !wantsText(res.Request()) {
		return cmds.Copy(re, res)
	}
	result, err := followWait(res)
	if err != nil {
		return err
	}
	if result.Warning != "" {
		fmt.Fprintln(os.Stderr, "Warning:", format.Printable(result.Warning))
		result.Warning = ""
	}
	return re.Emit(result)
}

// warnOfUnreadInput neither blocks nor consumes: the input may be a script's own.
func warnOfUnreadInput() {
	var unread int64
	switch info, err := os.Stdin.Stat(); {
	case err != nil:
	case info.Mode().IsRegular():
		offset, _ := os.Stdin.Seek(0, io.SeekCurrent)
		unread = info.Size() - offset
	case info.Mode()&(os.ModeNamedPipe|os.ModeSocket) != 0:
		unread = bytesInPipe(os.Stdin, info)
	}
	if unread > 0 {
		fmt.Fprintln(os.Stderr, "Warning: standard input was not read. For its CIDs, run 'ipfs provide wait -'.")
	}
}

func followWait(res cmds.Response) (*waitEvent, error) {
	bar := pb.ProgressBarTemplate(waitBar).New(0).SetWriter(os.Stderr)
	defer func() {
		if bar.IsStarted() {
			bar.Finish()
		}
	}()
	for {
		value, err := res.Next()
		// A script must not take a reply that was cut short for success.
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return nil, errors.New("the daemon stopped before all CIDs were announced")
		}
		if err != nil {
			return nil, err
		}
		event, ok := value.(*waitEvent)
		if !ok {
			return nil, fmt.Errorf("unexpected reply of type %T", value)
		}
		bar.SetTotal(int64(event.Total)).SetCurrent(int64(event.Total - event.Remaining))
		if event.Done {
			return event, nil
		}
		if !bar.IsStarted() {
			bar.Start()
		}
	}
}

func writeWaitEvent(req *cmds.Request, w io.Writer, event *waitEvent) error {
	var text strings.Builder
	destinations := format.Printable(strings.Join(event.Destinations, ", "))
	switch quiet, _ := req.Options[quietOption].(bool); {
	case quiet:
	case !event.Done:
		fmt.Fprintf(&text, "waiting for %s of %s\n", humanize.Comma(int64(event.Remaining)), format.CountCIDs(int64(event.Total)))
	case len(req.Arguments) == 0:
		fmt.Fprintf(&text, "all queued CIDs announced to %s\n", destinations)
	case event.Skipped > 0:
		fmt.Fprintf(&text, "%s announced to %s; skipped %s that this node does not provide\n",
			format.CountCIDs(int64(event.Total)), destinations, humanize.Comma(int64(event.Skipped)))
	default:
		fmt.Fprintf(&text, "%s announced to %s\n", format.CountCIDs(int64(event.Total)), destinations)
	}
	if event.Warning != "" {
		fmt.Fprintln(&text, "Warning:", format.Printable(event.Warning))
	}
	_, err := io.WriteString(w, text.String())
	return err
}
