package delegated

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/routing"

	"herald/internal/httpreply"
)

// statusError is a reply other than 2xx.
type statusError struct {
	code    int
	text    string
	retryAt time.Time
}

func (e *statusError) Error() string {
	message := strings.TrimSpace(fmt.Sprintf("HTTP %d %s", e.code, http.StatusText(e.code)))
	if e.text != "" {
		message += ": " + e.text
	}
	if !e.retryAt.IsZero() {
		message += " (retry after " + e.retryAt.Format(time.TimeOnly) + ")"
	}
	return message
}

// unsupported tells that the server lacks the operation. Kubo says so with a 500.
func (e *statusError) unsupported() bool {
	return e.code == http.StatusNotFound || e.code == http.StatusMethodNotAllowed || e.code == http.StatusNotImplemented ||
		strings.Contains(e.text, routing.ErrNotSupported.Error())
}

// hasStatus tells whether err is a reply with one of the codes.
func hasStatus(err error, codes ...int) bool {
	status, replied := errors.AsType[*statusError](err)
	return replied && slices.Contains(codes, status.code)
}

// unsupported tells that the server lacks the operation.
func unsupported(err error) bool {
	status, replied := errors.AsType[*statusError](err)
	return replied && status.unsupported()
}

// searchedInVain tells that a server's own look-up found nothing in the time that
// it allows. Boxo's server says so with a 500.
func searchedInVain(err error) bool {
	status, replied := errors.AsType[*statusError](err)
	return replied && status.code >= 500 && strings.Contains(status.text, "delegate error: "+context.DeadlineExceeded.Error())
}

// rejectedError is a 2xx reply that names an error in place of a receipt.
type rejectedError struct{ reason string }

func (e *rejectedError) Error() string { return "the server rejected the announcement: " + e.reason }

// mayBeAboutKeys tells whether an announcement of other keys may fare better.
// Any other failure is one of the server as a whole.
func mayBeAboutKeys(err error) bool {
	if _, rejected := errors.AsType[*rejectedError](err); rejected {
		return true
	}
	status, replied := errors.AsType[*statusError](err)
	return replied && status.code >= 400 && status.retryAt.IsZero() && !errors.Is(err, errRefused) &&
		!hasStatus(err, http.StatusUnauthorized, http.StatusProxyAuthRequired, http.StatusRequestTimeout, http.StatusTooManyRequests)
}

func (c *Client) statusError(response *http.Response) *statusError {
	failure := &statusError{code: response.StatusCode, text: c.secrets.Reason(response)}
	if pause := httpreply.RetryAfter(response.Header.Get("Retry-After"), time.Now()); pause > 0 && transient(failure) {
		failure.retryAt = time.Now().Add(pause)
	}
	return failure
}

// unreachableError is a request that got no reply.
type unreachableError struct {
	message string
	cause   error
}

func (e *unreachableError) Error() string { return e.message }
func (e *unreachableError) Unwrap() error { return e.cause }

// transportError names the host, but not the URL, which may hold a token.
func (c *Client) transportError(err error) error {
	err = httpreply.WithoutURL(err)
	return &unreachableError{c.base.Host + " is unreachable: " + c.secrets.Quote(err.Error()), err}
}

// transient tells whether the same request may fare better in a moment.
func transient(err error) bool {
	if status, ok := errors.AsType[*statusError](err); ok {
		return !status.unsupported() &&
			(status.code >= 500 || status.code == http.StatusTooManyRequests || status.code == http.StatusRequestTimeout)
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return !untrusted && !errors.Is(err, errRedirect)
}
