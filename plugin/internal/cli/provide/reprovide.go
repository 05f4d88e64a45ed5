package provide

import (
	"errors"

	cmds "github.com/ipfs/go-ipfs-cmds"
)

func reprovide(c call) error {
	if c.settings.Provider.Interval == 0 {
		return errors.New("invalid configuration: Provide.DHT.Interval is set to '0'")
	}
	return c.provider.Reprovide(c.Req.Context)
}

// DescribeReprovide rewrites the help of `routing reprovide`.
func DescribeReprovide(command *cmds.Command) {
	command.Status = cmds.Experimental
	command.Helptext.Tagline = "Announce all content again now."
	command.Helptext.ShortDescription = `
Reads the CIDs that match Provide.Strategy and starts announcing all of them,
without waiting for their turn in the schedule. Returns once the pass has
started; 'ipfs provide stat' shows its progress.

With Provide.DHT.SweepEnabled=false, returns when the legacy provider has
finished. With Provide.DHT.Interval=0, returns an error.
`
}

// DescribeClear rewrites the help of `provide clear`.
func DescribeClear(command *cmds.Command) {
	command.Helptext.ShortDescription = `
Clears the provide queue: CIDs waiting to be advertised for the first time.
Those that match Provide.Strategy stay on the schedule, and are announced
within Provide.DHT.Interval.

There is no need to run this after changing Provide.Strategy: CIDs that the
new strategy does not match are dropped after the restart.
`
}
