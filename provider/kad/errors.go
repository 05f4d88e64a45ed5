package kad

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"syscall"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/multiformats/go-multiaddr"

	"herald/provider/kad/internal/sender"
	"herald/provider/kad/internal/wire"
)

// Winsock's errors. On Windows, Go's syscall.EMFILE and the like are invented
// numbers that no socket returns. No other system has errors this high.
const (
	wsaEMFILE     = syscall.Errno(10024)
	wsaEADDRINUSE = syscall.Errno(10048)
	wsaENOBUFS    = syscall.Errno(10055)
)

var shortages = []error{
	network.ErrResourceLimitExceeded, syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM, syscall.EADDRINUSE,
	wsaEMFILE, wsaEADDRINUSE, wsaENOBUFS,
}

func isShortage(err error) bool {
	return slices.ContainsFunc(shortages, func(shortage error) bool { return errors.Is(err, shortage) })
}

// dialShortage returns the reason, if this node had no room to try one of a
// server's addresses.
func dialShortage(err error) error {
	failed, ok := errors.AsType[*swarm.DialError](err)
	if ok {
		for _, attempt := range failed.DialErrors {
			// The resource manager's limits for one IP address have no error values.
			text := attempt.Cause.Error()
			perAddress := text == "rate limit exceeded" || strings.HasPrefix(text, "connections per ip limit exceeded")
			// Over IPv6 the same error means that the node has no such address.
			outOfPorts := errors.Is(attempt.Cause, syscall.EADDRNOTAVAIL) && len(attempt.Address) > 0 && attempt.Address[0].Code() == multiaddr.P_IP4
			if perAddress || outOfPorts || isShortage(attempt.Cause) {
				return attempt.Cause
			}
		}
	}
	if isShortage(err) {
		return err
	}
	return nil
}

// closedLocally reports whether this node ended the connection, for no fault of
// the server: by a trim, say, or `ipfs swarm disconnect`.
func closedLocally(err error) bool {
	closed, ok := errors.AsType[*network.ConnError](err)
	codes := []network.ConnErrorCode{network.ConnNoError, network.ConnGarbageCollected, network.ConnResourceLimitExceeded, network.ConnSupplanted}
	return ok && !closed.Remote && slices.Contains(codes, closed.ErrorCode)
}

// classify gives the error of a stream one of the sender's causes.
func classify(err error) error {
	cause := sender.ErrReset
	switch timeout, _ := errors.AsType[net.Error](err); {
	case errors.Is(err, wire.ErrMalformed):
		cause = sender.ErrReply
	case isShortage(err) || closedLocally(err):
		cause = sender.ErrShortage
	case timeout != nil && timeout.Timeout():
		cause = sender.ErrTimeout
	}
	return fmt.Errorf("%w: %w", cause, err)
}
