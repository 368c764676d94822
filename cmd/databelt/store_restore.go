package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"

	"github.com/spf13/cobra"

	"databelt.dev/databelt/internal/backup"
	"databelt.dev/databelt/internal/redact"
)

// nodeName is what serve takes. Work under any other name could never be delivered.
var nodeName = regexp.MustCompile(`^[A-Za-z0-9._:-]+$`)

func restoreCommand() *cobra.Command {
	var (
		name   string
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "restore FILE STORE",
		Short: "Fill an empty store from a backup",
		Long: "Check a backup, and copy it into an empty folder or Redis, whichever kind it came from.\n" +
			"No node may be running on STORE. If the restore is interrupted, run it again.",
		Example: "  databelt store restore edge-1.backup databelt-store\n" +
			"  databelt store restore edge-1.backup redis://127.0.0.1:6379 --node edge-1",
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("node") && !nodeName.MatchString(name) {
				return badInput(fmt.Errorf("--node %q: use letters, digits, dots, dashes, underscores and colons", name))
			}
			summary, err := restore(cmd, args[0], args[1], name)
			if err != nil {
				return err
			}
			return printSummary(cmd, asJSON, "Restored", summary)
		},
	}
	cmd.Flags().StringVar(&name, "node", "", "in Redis, the `name` of the node that will use the store (default: that in the backup)")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func restore(cmd *cobra.Command, path, location, name string) (summary backup.Summary, _ error) {
	info, err := os.Stat(path)
	if err != nil {
		return summary, badInput(errors.New(redact.Secrets(err.Error()))) // The arguments may be the wrong way round.
	} else if !info.Mode().IsRegular() {
		return summary, badInput(fmt.Errorf("%s is not a regular file; give the backup first, and then the store", path))
	}
	file, err := os.Open(path)
	if err != nil {
		return summary, badInput(err)
	}
	defer func() { _ = file.Close() }() // It was only read.
	ctx := cmd.Context()
	// Closing the file is what interrupts the check.
	defer context.AfterFunc(ctx, func() { _ = file.Close() })()

	bar := progressBar(cmd, "Checking ")
	summary, err = backup.Verify(file, func(done, _ int64) { bar.Show(done, info.Size()) })
	if bar.Clear(); ctx.Err() != nil {
		return summary, errors.New("interrupted; the store is unchanged")
	} else if err != nil {
		return summary, badInput(fmt.Errorf("cannot restore %s: %w", path, err))
	}

	store, err := openToRestore(location, cmp.Or(name, summary.Node), warningsTo(cmd.ErrOrStderr()))
	if err != nil {
		return summary, err
	}
	bar = progressBar(cmd, "Restoring ")
	err = cmp.Or(backup.Restore(ctx, file, summary, store, bar.Show), store.Close())
	switch bar.Clear(); {
	case errors.Is(err, backup.ErrNotEmpty):
		return summary, badInput(fmt.Errorf("%w; restore into a new folder, or under another --node", err))
	case err != nil && ctx.Err() != nil:
		return summary, errors.New("interrupted; run the restore again before you start the node")
	case err != nil:
		return summary, fmt.Errorf("the restore did not finish: %w", err)
	}
	return summary, nil
}
