package knative

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/units"
)

const (
	maxConcurrency = 65536
	// inputPart names the event's own data in a grouped read, where named states
	// and joined types name the other parts.
	inputPart = "input"
)

var placeholder = regexp.MustCompile(`\{[^{}]*\}`)

// isNone reports whether a value turns an option off, which is how a Trigger
// declines one that it would inherit.
func isNone(value string) bool { return value == "" || strings.EqualFold(value, "none") }

// entries splits a list at commas and line ends, dropping blanks and repeats.
func entries(value string) []string {
	if isNone(value) {
		return nil
	}
	var list []string
	seen := map[string]bool{"": true}
	for entry := range strings.FieldsFuncSeq(value, func(r rune) bool { return r == ',' || r == '\n' }) {
		if entry = strings.TrimSpace(entry); !seen[entry] {
			seen[entry] = true
			list = append(list, entry)
		}
	}
	return list
}

// entryErrors holds the faults of several entries of one list.
type entryErrors []error

func (e entryErrors) Error() string { return errors.Join(e...).Error() }

// readEach splits a list and checks every entry.
func readEach(value string, check func(entry string) error) ([]string, error) {
	var good []string
	var bad entryErrors
	for _, entry := range entries(value) {
		if err := check(entry); err != nil {
			bad = append(bad, err)
		} else {
			good = append(good, entry)
		}
	}
	if bad != nil {
		return good, bad
	}
	return good, nil
}

func cutPair(entry, form string) (key, value string, err error) {
	key, value, found := strings.Cut(entry, "=")
	if !found {
		return "", "", fmt.Errorf("%.80q is not of the form %s", entry, form)
	}
	return strings.TrimSpace(key), strings.TrimSpace(value), nil
}

func readSwitch(target *bool, value, off, on string) error {
	choice, err := Choose(value, off, on)
	*target = choice == on
	return err
}

func readPositiveDuration(target *time.Duration, value string) (err error) {
	if *target, err = units.ParseDuration(value); err == nil && *target == 0 {
		return errors.New("it must be above zero")
	}
	return err
}

func readConcurrency(s *settings, value string) (err error) {
	if s.Concurrency, err = strconv.Atoi(value); err != nil || s.Concurrency < 1 || s.Concurrency > maxConcurrency {
		return fmt.Errorf("%.80q is not a whole number from 1 to %d", value, maxConcurrency)
	}
	return nil
}

func readNode(s *settings, value string) error {
	if s.Node = value; value == "" {
		return nil
	}
	return s.nodes.checkHost(value)
}

func readReplicas(s *settings, value string) error {
	listed := map[string]bool{}
	_, err := readEach(value, func(entry string) error {
		node, address, err := cutPair(entry, "node=URL")
		if err != nil {
			return err
		}
		if err := s.nodes.checkHost(node); err != nil {
			return err
		}
		if listed[node] {
			return fmt.Errorf("node %q is listed twice", node)
		}
		listed[node] = true
		// Replicas say where the function runs, in place of the Broker's node.
		s.Node = ""
		s.Replicas = append(s.Replicas, routes.Replica{Node: node, URL: address})
		_, err = ParseHTTPURL(address)
		return err
	})
	return err
}

func readFusionGroup(s *settings, value string) error {
	if s.FusionGroup = value; value == "" {
		return nil
	}
	if isNone(value) {
		s.FusionGroup = routes.NoFusion
	}
	return plainName.check(value)
}

func readStates(s *settings, value string) error {
	_, err := readEach(value, func(entry string) error {
		name, home, err := cutPair(entry, "name=node")
		if err != nil {
			return err
		}
		if err := plainName.check(name); err != nil {
			return err
		}
		if _, repeated := s.homes[name]; repeated {
			return fmt.Errorf("state %q is declared twice", name)
		}
		if s.homes == nil {
			s.homes = map[string]string{}
		}
		s.homes[name] = home
		if name == inputPart {
			return fmt.Errorf("the name %q is taken: it stands for the event's own data in a grouped read", name)
		}
		return s.nodes.checkHost(home)
	})
	return err
}

func checkNeed(need string, homes map[string]string) error {
	if err := checkWord(need); err != nil {
		return err
	}
	segments := strings.Split(need, "/")
	if strings.ContainsAny(segments[0], "{}") {
		return fmt.Errorf("%.80q has braces before its first slash, but that part selects the home node and must be fixed", need)
	}
	if _, declared := homes[segments[0]]; !declared {
		hint := ""
		if len(homes) <= MaxCandidates {
			hint = DidYouMean(segments[0], slices.Collect(maps.Keys(homes))...)
		}
		return fmt.Errorf("the Broker's %sstates annotation declares no state %.80q%s", prefix, segments[0], hint)
	}
	if slices.Contains(segments, "") {
		return fmt.Errorf("%.80q has nothing after a slash", need)
	}
	for _, braced := range placeholder.FindAllString(need, -1) {
		if err := attributeName.check(braced[1 : len(braced)-1]); err != nil {
			return fmt.Errorf("in the braces of %.80q: %w", need, err)
		}
	}
	if strings.ContainsAny(placeholder.ReplaceAllString(need, ""), "{}") {
		return fmt.Errorf("%.80q has a brace without its partner", need)
	}
	return nil
}

func readJoin(s *settings, value string) (err error) {
	partNames := map[string]bool{inputPart: true}
	for _, need := range s.Needs {
		partNames[need] = true
	}
	s.Join, err = readEach(value, func(eventType string) error {
		if partNames[eventType] {
			return fmt.Errorf("the type %.80q would share its name with another part of the grouped read", eventType)
		}
		return checkEventType(eventType)
	})
	return err
}

func checkEventType(eventType string) error {
	if strings.ContainsAny(eventType, `*[]"`) {
		return fmt.Errorf("%.80q is not an event type: list whole types, separated by commas, with no wildcards, brackets or quotes", eventType)
	}
	return checkWord(eventType)
}

// checkWord catches a forgotten comma, and characters that cannot be seen.
func checkWord(entry string) error {
	if strings.ContainsFunc(entry, func(r rune) bool { return r == ' ' || r == ';' || !unicode.IsPrint(r) }) {
		return fmt.Errorf("%.80q has a space, a semicolon or an invisible character; separate entries with commas", entry)
	}
	return nil
}

func readTokenDigests(s *settings, value string) error {
	// An empty value is most likely a variable that was not set, and must not
	// leave ingress open.
	s.tokenDigests = entries(strings.ToLower(value))
	if len(s.tokenDigests) == 0 {
		return errors.New("it lists no digest; to accept events without a token, remove the annotation")
	}
	ofNothing := sha256.Sum256(nil)
	// The entry is not shown, since it may be the token itself.
	for i, entry := range s.tokenDigests {
		digest, err := hex.DecodeString(entry)
		if err != nil || len(digest) != sha256.Size {
			return fmt.Errorf(`entry %d is not a SHA-256 digest of 64 hex digits; make one with: printf %%s "$TOKEN" | sha256sum`, i+1)
		}
		if [sha256.Size]byte(digest) == ofNothing {
			return fmt.Errorf("entry %d is the digest of an empty token", i+1)
		}
	}
	return nil
}
