"""Carries logins for ssh clients that have nothing of Ballast installed."""
