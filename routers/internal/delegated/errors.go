package delegated

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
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
