"""The client library, in a blocking and an asyncio form."""
